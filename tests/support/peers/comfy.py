"""A loopback server that speaks the protocol of ComfyUI 0.3.64, and runs no nodes."""

import contextlib
import json
import re
import socket
import threading
import uuid
from urllib.parse import parse_qsl, unquote, urlsplit

from websockets.frames import Frame, Opcode
from websockets.utils import accept_key

from tests.support.peers.image_endpoint import Handler, Loopback, plain_png

# Class, inputs > outputs. "?" is optional. ":" is a link, whose type is its name unless another follows.
_SIGNATURES = """
AudioEncoderEncode audio_encoder: audio: > audio_encoder_output:
AudioEncoderLoader audio_encoder_name > audio_encoder:
CLIPLoader clip_name type device? > clip:
CLIPTextEncode text clip: > conditioning:
Canny image: low_threshold high_threshold > image:
CheckpointLoaderSimple ckpt_name > model: clip: vae:
ConditioningZeroOut conditioning: > conditioning:
CreateVideo images:IMAGE fps audio?: > video:
EmptyAceStepLatentAudio seconds batch_size > latent:
EmptyImage width height batch_size color > image:
EmptyLTXVLatentVideo width height length batch_size > latent:
EmptyLatentImage width height batch_size > latent:
GetVideoComponents video: > images:IMAGE audio: fps:FLOAT
ImageFromBatch image: batch_index length > image:
ImageScale image: upscale_method width height crop > image:
KSampler model: seed steps cfg sampler_name scheduler positive:CONDITIONING negative:CONDITIONING
    latent_image:LATENT denoise > latent:
KSamplerSelect sampler_name > sampler:
LTXVAddGuide positive:CONDITIONING negative:CONDITIONING vae: latent: image: frame_idx strength >
    positive:CONDITIONING negative:CONDITIONING latent:
LTXVConditioning positive:CONDITIONING negative:CONDITIONING frame_rate > positive:CONDITIONING
    negative:CONDITIONING
LTXVCropGuides positive:CONDITIONING negative:CONDITIONING latent: > positive:CONDITIONING
    negative:CONDITIONING latent:
LTXVPreprocess image: img_compression > output_image:IMAGE
LTXVScheduler steps max_shift base_shift stretch terminal latent?: > sigmas:
LatentApplyOperationCFG model: operation:LATENT_OPERATION > model:
LatentBatch samples1:LATENT samples2:LATENT > latent:
LatentConcat samples1:LATENT samples2:LATENT dim > latent:
LatentCut samples:LATENT dim index amount > latent:
LatentOperationTonemapReinhard multiplier > latent_operation:
LoadAudio audio > audio:
LoadImage image > image: mask:
LoadVideo file > video:
MMAudioFeatureUtilsLoader vae_model synchformer_model clip_model bigvgan_vocoder_model?:VOCODER_MODEL mode?
    precision? > mmaudio_featureutils:
MMAudioModelLoader mmaudio_model base_precision > mmaudio_model:
MMAudioSampler mmaudio_model: feature_utils:MMAUDIO_FEATUREUTILS duration steps cfg seed prompt
    negative_prompt mask_away_clip force_offload images?:IMAGE > audio:
ModelSamplingSD3 model: shift > model:
PreviewImage images:IMAGE >
SamplerCustom model: add_noise noise_seed cfg positive:CONDITIONING negative:CONDITIONING sampler: sigmas:
    latent_image:LATENT > output:LATENT denoised_output:LATENT
SaveAudio audio: filename_prefix >
SaveAudioMP3 audio: filename_prefix quality >
SaveImage images:IMAGE filename_prefix >
SaveVideo video: filename_prefix format codec >
TextEncodeAceStepAudio clip: tags lyrics lyrics_strength > conditioning:
TrimVideoLatent samples:LATENT trim_amount > latent:
UNETLoader unet_name weight_dtype > model:
VAEDecode samples:LATENT vae: > image:
VAEDecodeAudio samples:LATENT vae: > audio:
VAEEncode pixels:IMAGE vae: > latent:
VAELoader vae_name > vae:
WanSoundImageToVideo positive:CONDITIONING negative:CONDITIONING vae: width height length batch_size
    audio_encoder_output?: ref_image?:IMAGE control_video?:IMAGE ref_motion?:IMAGE > positive:CONDITIONING
    negative:CONDITIONING latent:
WanVaceToVideo positive:CONDITIONING negative:CONDITIONING vae: width height length batch_size strength
    control_video?:IMAGE control_masks?:MASK reference_image?:IMAGE > positive:CONDITIONING
    negative:CONDITIONING latent: trim_latent:INT
"""


def definition(signature):
    """In the shape of /object_info."""
    inputs, outputs = (
        [re.fullmatch(r"(\w+)(\??)(:?)(\w*)", word).groups() for word in side.split()]
        for side in signature.split(">")
    )
    declared = {"required": {}, "optional": {}}
    for name, optional, link, kind in inputs:
        declared["optional" if optional else "required"][name] = [kind or name.upper() if link else "COMBO"]
    return {
        "input": declared,
        "output": [kind or name.upper() for name, _, _, kind in outputs],
        "output_name": [name for name, *_ in outputs],
        "output_node": not outputs,
    }


def node_error(kind, message, details, **extra):
    return {"type": kind, "message": message, "details": details, "extra_info": extra}


class _Comfy(Handler):
    def _admitted(self):
        comfy = self.server
        if comfy.key and self.headers["authorization"] != f"Bearer {comfy.key}":
            self.answer(b"", 401)
            return False
        return not comfy.silent

    def do_GET(self):
        comfy, url = self.server, urlsplit(self.path)
        query = dict(parse_qsl(url.query))
        if not self._admitted():
            return
        match unquote(url.path).split("/")[1:]:
            case ["ws"] if comfy.has_socket:
                self._converse(query["clientId"])
            case ["object_info", name]:
                self.answer({name: comfy.nodes[name]} if name in comfy.nodes else {})
            case ["queue"]:
                jobs = [[0, prompt_id, {}, {}, []] for prompt_id in [*comfy.queue]]
                self.answer({"queue_running": jobs[:1], "queue_pending": jobs[1:]})
            case ["history", name]:
                self.answer({name: comfy.history[name]} if name in comfy.history else {})
            case ["view"] if query["filename"] in comfy.outputs:
                self.answer(comfy.outputs[query["filename"]])
            case ["system_stats"]:
                self.answer({"devices": [{"type": "cuda", "torch_vram_total": comfy.vram}]})
                comfy.vram //= 2 if comfy.freed else 1
            case _:
                self.answer(b"", 404)

    def do_POST(self):
        comfy, fields = self.server, self.fields()
        if not self._admitted():
            return
        answer = (b"",)
        match self.path:
            case "/upload/image":
                comfy.uploads[f"{self.filename} [{fields['type']}]"] = fields["image"][0]
                answer = ({"name": self.filename, "subfolder": "", "type": fields["type"]},)
            case "/prompt":
                answer = comfy.take(fields)
            case "/queue":
                for prompt_id in set(fields["delete"]) & set(comfy.queue[1:]):
                    comfy.queue.remove(prompt_id)
            case "/history":
                for prompt_id in fields["delete"]:
                    comfy.history.pop(prompt_id, None)
            case "/interrupt":
                comfy.interrupted += comfy.queue[:1]  # whoever's it is, as older versions do
            case "/free":
                comfy.freed.append(fields)
        self.answer(*answer)

    def _converse(self, client_id):
        self.protocol_version = "HTTP/1.1"
        self.send_response(101)
        self.send_header("upgrade", "websocket")
        self.send_header("connection", "upgrade")
        self.send_header("sec-websocket-accept", accept_key(self.headers["sec-websocket-key"]))
        self.end_headers()
        self.server.sockets[client_id] = self.connection
        self.server.tell(client_id, "status", sid=client_id)
        while (frame := self.connection.recv(1024)) and frame[0] & 15 != Opcode.CLOSE:
            pass
        self.connection.sendall(Frame(Opcode.CLOSE, b"").serialize(mask=False))


class ComfyDouble(Loopback):
    """`respond` gives a job's file. If it raises, the job fails as when a node does."""

    def __init__(self):
        super().__init__(_Comfy)
        rows = (row.split(" ", 1) for row in re.split(r"\n(?=\S)", _SIGNATURES.strip()))
        self.nodes = {name: definition(signature) for name, signature in rows}
        self.respond = lambda graph: ("result_00001_.png", plain_png())
        self.objections = lambda node: []  # further node errors
        self.prompts, self.uploads = [], {}  # uploads go by the name that a graph calls them
        self.queue, self.history, self.outputs, self.sockets = [], {}, {}, {}
        self.interrupted, self.freed = [], []
        self.key, self.silent, self.has_socket, self.vram = None, False, True, 0
        self._closed = threading.Event()

    def __exit__(self, *_):
        self._closed.set()
        self.drop_sockets()
        super().__exit__()

    def drop_sockets(self):
        while self.sockets:
            with contextlib.suppress(OSError):
                self.sockets.popitem()[1].shutdown(socket.SHUT_RDWR)

    def tell(self, client_id, kind, **data):
        text = Frame(Opcode.TEXT, json.dumps({"type": kind, "data": data}).encode())
        preview = Frame(Opcode.BINARY, b"\0\0\0\1\xff\xd8")
        with contextlib.suppress(KeyError, OSError):
            self.sockets[client_id].sendall(text.serialize(mask=False) + preview.serialize(mask=False))

    def take(self, request):
        graph = request["prompt"]
        self.prompts.append(graph)
        node_errors = {
            node_id: {"errors": errors, "class_type": node["class_type"]}
            for node_id, node in graph.items()
            if (errors := [*self._faults(node, graph), *self.objections(node)])
        }
        if node_errors:
            error = node_error("prompt_outputs_failed_validation", "Prompt outputs failed validation", "")
            return {"error": error, "node_errors": node_errors}, 400
        self.queue.append(prompt_id := request.get("prompt_id") or str(uuid.uuid4()))
        threading.Thread(target=self._run, args=[prompt_id, request["client_id"], graph], daemon=True).start()
        return {"prompt_id": prompt_id, "number": len(self.prompts), "node_errors": {}}, 200

    def _faults(self, node, graph):
        declared = self.nodes[node["class_type"]]["input"]
        for name in declared["required"].keys() - node["inputs"].keys():
            yield node_error("required_input_missing", "Required input is missing", name, input_name=name)
        for name, value in node["inputs"].items():
            if isinstance(value, list):
                given = self.nodes[graph[value[0]]["class_type"]]["output"][value[1]]
                wanted = (declared["required"] | declared["optional"])[name][0]
                if given != wanted and (wanted != "COMBO" or given not in ("INT", "FLOAT", "STRING")):
                    yield node_error("return_type_mismatch", "Return type mismatch", name, input_name=name)

    def _run(self, prompt_id, client_id, graph):
        def wait(until):
            while prompt_id in self.queue and not until() and not self._closed.wait(0.005):
                pass
            return prompt_id in self.queue and not self._closed.is_set()

        def progress(value):
            for node_id in graph:
                self.tell(client_id, "progress", value=value, max=2, prompt_id=prompt_id, node=node_id)

        if not wait(lambda: self.queue[:1] == [prompt_id]):
            return
        progress(1)
        if not wait(lambda: self.flowing.is_set() or prompt_id in self.interrupted):
            return
        outputs, event = {}, ("execution_interrupted", {})
        if prompt_id not in self.interrupted:
            progress(2)
            try:
                name, self.outputs[name] = self.respond(graph)
                outputs = {[*graph][-1]: {"images": [{"filename": name, "subfolder": "", "type": "output"}]}}
                event = "execution_success", {}
            except Exception as error:
                event = "execution_error", {"node_type": "KSampler", "exception_message": f"{error}\n"}
        status = {"status_str": "success" if outputs else "error", "messages": [event]}
        self.history[prompt_id] = {"outputs": outputs, "status": status}
        self.queue.remove(prompt_id)
        self.tell(client_id, "status")
