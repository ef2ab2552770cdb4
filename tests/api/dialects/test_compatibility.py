"""What programs written for other vendors send."""


def test_fields_inside_a_literal_extra_body_count(server):
    assert len(server.chat(max_tokens=1, n=None, extra_body={"n": 2})["choices"]) == 2
    assert server.post(extra_body={"n": "two"}).json()["error"]["param"] == "n"


def test_a_field_outside_extra_body_wins(server):
    assert len(server.chat(max_tokens=1, n=1, extra_body={"n": 2})["choices"]) == 1


def test_an_extra_body_that_is_no_object_is_ignored(server):
    assert server.post(max_tokens=1, extra_body=["n"]).status_code == 200
