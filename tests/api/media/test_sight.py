"""A trained model that sees reads a word from each kind of file, through the whole server."""

import io

import numpy as np
import pytest
import tomlkit
from PIL import Image, ImageDraw, ImageFont

from tests.support.inputs import documents, photos
from tests.support.inputs.samples import saved, uri
from tests.support.models import smolvlm
from tests.support.server import Server, make_home

pytestmark = pytest.mark.slow

QUESTION = {"type": "text", "text": "What does the text say?"}


@pytest.fixture(scope="module")
def seeing(tmp_path_factory):
    home = make_home(tmp_path_factory.mktemp("sight") / "home")
    model = {"path": str(smolvlm.model()), "projector": str(smolvlm.projector())}
    (home / "models.toml").write_text(tomlkit.dumps({"default": "eyes", "models": {"eyes": model}}))
    with Server(home, "--rate-limit", 0, "--ctx", 4096) as running:
        yield running


def sign(word, size=(640, 320), ink="black", paper="white"):
    picture = Image.new("RGBA", size, paper)
    font = ImageFont.load_default(size[0] // 7)
    ImageDraw.Draw(picture).text((size[0] / 2, size[1] / 2), word, ink, font, "mm")
    return picture


def pixels(*arguments):
    return np.asarray(sign(*arguments).convert("RGB"))


def scan(word):
    from reportlab.lib.utils import ImageReader

    page = ImageReader(io.BytesIO(photos.jpeg(pixels(word, (1200, 1600)))))
    return documents.pdf(lambda canvas: canvas.drawImage(page, 0, 0, 600, 800))


def illustrated_docx(word):
    import docx

    (document := docx.Document()).add_picture(io.BytesIO(saved(sign(word))))
    document.save(buffer := io.BytesIO())
    return buffer.getvalue()


def late_in_a_gif(word):
    sign("").save(buffer := io.BytesIO(), "GIF", save_all=True, append_images=[sign(word)], duration=1000)
    return buffer.getvalue()


def asking(data):
    return [{"role": "user", "content": [{"type": "file", "file_data": uri(data)}, QUESTION]}]


def answer(server, messages):
    reply = server.chat(messages=messages, temperature=0, max_tokens=30)
    return reply["choices"][0]["message"]["content"], reply["usage"]


FILES = {
    "GARDEN": lambda word: saved(sign(word)),
    "WINTER": lambda word: photos.heic(pixels(word)),
    "PLANET": lambda word: photos.heic(np.rot90(pixels(word), 2).copy(), turns=2),
    "BRIDGE": lambda word: photos.avif(pixels(word)),
    "CASTLE": lambda word: photos.tiff(pixels(word)),
    "MARKET": lambda word: photos.jpeg(pixels(word, (8000, 6000))),
    "SILVER": lambda word: saved(sign(word, ink="white", paper=(255, 255, 255, 0))),
    "SUMMER": late_in_a_gif,
    "INVOICE": scan,
    "ORANGE": illustrated_docx,
}


@pytest.mark.parametrize("word", FILES)
def test_it_reads_the_word_that_a_file_shows(seeing, word):
    assert word in answer(seeing, asking(FILES[word](word)))[0].upper()


def test_a_cached_picture_is_still_seen_and_never_taken_for_another(seeing):
    first, second = (asking(saved(sign(word))) for word in ("RIVER", "TIGER"))
    assert "RIVER" in answer(seeing, first)[0].upper()
    assert "TIGER" in answer(seeing, second)[0].upper()
    again, usage = answer(seeing, first)
    assert "RIVER" in again.upper()
    assert usage["prompt_tokens_details"]["cached_tokens"] > 0.9 * usage["prompt_tokens"]
