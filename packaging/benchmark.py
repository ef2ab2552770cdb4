"""Set up whatever is missing, build llama-server, and race the appliance against it."""

import sys

from bootstrap.environment import become, module_arguments, prepare

if __name__ == "__main__":
    prepare("dev")  # the tiny model is generated as for the tests
    if sys.argv[1:2] == ["speech"]:  # against Kokoro's own package instead
        become(*module_arguments("benchmarks.features.speech"), *sys.argv[2:])
    if sys.argv[1:2] == ["types"]:  # against ggml's kernels, without a server
        become(*module_arguments("benchmarks.weight_types"), *sys.argv[2:])
    if sys.argv[1:2] == ["fairness"]:  # one key against another
        become(*module_arguments("benchmarks.features.fairness"), *sys.argv[2:])
    if sys.argv[1:2] == ["files"]:  # large ones against a tenth of their size
        become(*module_arguments("benchmarks.features.file_reading"), *sys.argv[2:])
    if sys.argv[1:2] == ["tools"]:  # whose calls are right more often
        become(*module_arguments("benchmarks.tool_calls.comparison"), *sys.argv[2:])
    become(*module_arguments("benchmarks.race"), *sys.argv[1:])
