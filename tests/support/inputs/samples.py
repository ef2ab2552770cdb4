"""Small pictures, sounds and documents, made on the spot."""

import base64
import io

import av
import numpy as np
from PIL import Image

from tests.support import files


def uri(data, media_type="application/octet-stream"):
    return f"data:{media_type};base64,{base64.b64encode(data).decode()}"


def noise(seed, size=(160, 96)):
    return np.random.default_rng(seed).integers(0, 256, (size[1], size[0], 3), np.uint8)


def saved(picture, kind="PNG", **options):
    picture.save(buffer := io.BytesIO(), kind, **options)
    return buffer.getvalue()


def png(seed=0, size=(160, 96)):
    return saved(Image.fromarray(noise(seed, size)))


def tone(hertz=440, seconds=1.0, rate=16000):
    return (np.sin(2 * np.pi * hertz * np.arange(int(seconds * rate)) / rate) / 2).astype(np.float32)


def sound(
    samples, rate=16000, container="wav", codec="pcm_s16le", stored_rate=None, layout="mono", pictures=()
):
    """With `pictures`, a video of one a second."""
    with av.open(buffer := io.BytesIO(), "w", format=container) as output:
        stream = output.add_stream(codec, rate=stored_rate or rate, layout=layout)
        if pictures:
            video = output.add_stream("h264", rate=1)
            video.height, video.width = pictures[0].shape[:2]
            for picture in [*(av.VideoFrame.from_ndarray(p, "rgb24") for p in pictures), None]:
                output.mux(video.encode(picture))
        frame = av.AudioFrame.from_ndarray(samples[None], "flt", "mono")
        frame.sample_rate, frame.pts = rate, 0
        output.mux([*stream.encode(frame), *stream.encode(None)])
    return buffer.getvalue()


def speech():
    return files.speech().read_bytes()


def pdf(*pages):
    kids = " ".join(f"{4 + 2 * index} 0 R" for index in range(len(pages)))
    objects = [
        "<</Type/Catalog/Pages 2 0 R>>",
        f"<</Type/Pages/Kids[{kids}]/Count {len(pages)}>>",
        "<</Type/Font/Subtype/Type1/BaseFont/Helvetica>>",
    ]
    for text in pages:
        drawing = f"BT /F 12 Tf 9 9 Td ({text}) Tj ET"
        resources = "/MediaBox[0 0 99 99]/Resources<</Font<</F 3 0 R>>>>"
        objects.append(f"<</Type/Page/Parent 2 0 R{resources}/Contents {len(objects) + 2} 0 R>>")
        objects.append(f"<</Length {len(drawing)}>>stream\n{drawing}\nendstream")
    body, table = "%PDF-1.4\n", "0000000000 65535 f \n"
    for number, content in enumerate(objects, 1):
        table += f"{len(body):010} 00000 n \n"
        body += f"{number} 0 obj\n{content}\nendobj\n"
    trailer = f"trailer<</Size {len(objects) + 1}/Root 1 0 R>>\nstartxref\n{len(body)}\n%%EOF"
    return f"{body}xref\n0 {len(objects) + 1}\n{table}{trailer}".encode()
