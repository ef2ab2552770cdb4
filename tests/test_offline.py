"""Nothing leaves the machine. Needs strace, iproute2, and the right to make a user namespace."""

import os
import subprocess
import sys

import pytest

from tests.support import files
from tests.support.hosts import offline
from tests.support.inputs import samples

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="network namespaces are Linux's")

# A use of each feature and of each client's SDK. ONNX Runtime's come first, as it waits before it reports.
FEATURES = (
    "api/media/test_media_input.py::test_transcriptions",
    "api/media/test_files.py::test_a_model_that_cannot_see_gets_the_text_of_scans_and_pictures",
    "api/media/test_files.py::test_what_a_mail_loses_is_named_to_the_model_and_the_caller",
    "api/media/test_speech.py::test_the_sdk_gets_speech_by_openais_names",
    "api/media/test_media_routes.py::test_predictions",
    "api/media/test_media_routes.py::test_the_sdks_image_calls",
    "api/media/test_media_routes.py::test_a_video_gets_a_soundtrack_with_streamed_progress",
    "api/media/test_media_input.py::test_a_video_is_its_frames_and_its_soundtrack",
    "api/dialects/test_anthropic.py::test_a_screenshot_in_a_tool_result_and_a_pdf",
    "api/test_vectors.py::test_floats_batches_token_ids_and_dimensions",
    "api/test_vectors.py::test_rerank_scores_each_pair_as_the_original_network_would",
    "api/dialects/test_structured.py::test_the_sdks_parse_helper",
    "api/dialects/test_completions.py::test_logprobs",
    "api/dialects/test_responses.py::test_a_tool_round_trip_with_reasoning",
    "api/dialects/test_ollama.py::test_generate_on_the_real_model",
    "api/dialects/test_ollama.py::test_pull",
    "api/dialects/test_agents.py::test_anthropics_hosted_tools_are_left_out_and_the_model_is_told",
    "api/test_access.py::test_tokens",
    "tools/test_loop.py::test_a_full_round_on_the_real_model_through_a_real_mcp_server",
    "tools/test_loop.py::test_arguments_reach_a_request_as_data",
    "tools/test_creative.py::test_lettering_and_a_logo_reach_the_frames",
    "runs/test_sogni_sdk.py::test_hosted_chat_and_its_replay",
    "runs/test_sogni_sdk.py::test_workflows",
    "models/test_library.py::test_the_commands_pull_a_catalogue_model_with_its_projector_and_remove_it",
    "cli/test_commands.py::test_ask_works_on_a_first_run_with_no_server",
    "cli/test_doctor_and_tls.py::test_doctor",
    "cli/test_doctor_and_tls.py::test_tls",
    "tui/test_chat.py::test_a_chat_with_the_real_model",
)

TRANSCRIBE_WITHOUT_THE_SWITCH = """
import os, pathlib, sys, time
from appliance.media.input.transcription.transcript import Dictation
from appliance.media.input.transcription.whisper import dictate
from appliance.models.config import ModelConfig
from appliance.models.entry import ModelEntry

del os.environ["ORT_DISABLE_TELEMETRY"]
model, sound, calls = map(pathlib.Path, sys.argv[1:])
entry = ModelEntry("whisper", ModelConfig(threads=1), model / "model.bin", None, "", {})
dictate(entry, sound, Dictation(), False)
deadline = time.monotonic() + 60
while "microsoft" not in calls.read_text() and time.monotonic() < deadline:
    time.sleep(0.2)
"""


def test_telemetry_is_off_before_any_library_is_imported():
    script = "import appliance, os, sys; print(os.environ['ORT_DISABLE_TELEMETRY'], 'numpy' in sys.modules)"
    variables = {name: value for name, value in os.environ.items() if name != "ORT_DISABLE_TELEMETRY"}
    assert subprocess.check_output([sys.executable, "-c", script], env=variables).split() == [b"1", b"False"]


@linux_only
@pytest.mark.thorough
@pytest.mark.timeout(1200)
def test_no_feature_looks_up_a_name_or_connects_to_another_machine(tmp_path):
    for fetch in (
        files.whisper,
        files.piper,
        files.minilm_original,
        lambda: files.template_path("Qwen3.5-4B"),
    ):
        fetch()  # while there is a network
    options = ["-q", "-m", "", "-p", "no:cacheprovider", "--basetemp", tmp_path / "runs"]
    command = [sys.executable, "-m", "pytest", *options, *(f"tests/{name}" for name in FEATURES)]
    assert offline.attempts(command, tmp_path) == set()


@linux_only
@pytest.mark.thorough
def test_the_check_sees_onnx_runtime_report_when_its_switch_is_taken_away(tmp_path):
    (tmp_path / "speech.wav").write_bytes(samples.speech())
    arguments = files.whisper(), tmp_path / "speech.wav", tmp_path / "calls"
    found = offline.attempts([sys.executable, "-c", TRANSCRIBE_WITHOUT_THE_SWITCH, *arguments], tmp_path)
    assert "mobile.events.data.microsoft.com" in found


@linux_only
@pytest.mark.thorough
@pytest.mark.parametrize(("family", "host"), [("AF_INET", "192.0.2.1"), ("AF_INET6", "2001:db8::1")])
def test_the_check_sees_a_child_connect_without_a_look_up(tmp_path, family, host):
    """The address is given to the namespace, and the child listens on it, so it connects only to itself."""
    place = f"('{host}', 443)"
    script = f"from socket import *; s = create_server({place}, family={family}); create_connection({place})"
    shell = 'ip address add "$2" dev lo nodad; "$0" -c "$1" & wait $!'
    command = ["sh", "-ec", shell, sys.executable, script, host]
    assert offline.attempts(command, tmp_path) == {f"{host} port 443"}
