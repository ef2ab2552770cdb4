"""Quantizes a model with llama.cpp's own quantizer."""

import ctypes

import llama_cpp

from appliance.engine.llama.runtime import native_errors, native_path


def convert_to_q8(source, target):
    quantize(source, target, "Q8_0")


def quantize(source, target, kind):
    params = llama_cpp.llama_model_quantize_default_params()
    params.ftype, params.allow_requantize = getattr(llama_cpp, f"LLAMA_FTYPE_MOSTLY_{kind}"), True
    with native_errors() as errors:
        failed = llama_cpp.llama_model_quantize(
            native_path(source), native_path(target), ctypes.pointer(params)
        )
    assert not failed, errors
