// A GPU back end for machines with no GPU. It has memory of its own, and has ggml's CPU back end compute.
// At each call it reads, in the folder PRETEND_CARDS, NAME.fault and NAME.taken (bytes that others hold).
#include <algorithm>
#include <atomic>
#include <cstdlib>
#include <fstream>
#include <string>
#include <unistd.h>

#include "ggml-backend-impl.h"

static const long long TOTAL = 3LL << 30;
static std::atomic<long long> held;
static ggml_backend_reg reg;
static ggml_backend_device device;
static ggml_backend_buffer_type memory;
static decltype(ggml_backend_buffer_i::free_buffer) cpu_free;
static decltype(ggml_backend_i::graph_compute) cpu_compute;

static std::string path(const char* suffix) { return std::string(getenv("PRETEND_CARDS")) + "/" NAME + suffix; }
static std::string setting(const char* suffix) {
    std::string word;
    std::ifstream(path(suffix)) >> word;
    return word;
}
static long long room() { return std::max(TOTAL - held - atoll(setting(".taken").c_str()), 0LL); }
static ggml_backend_dev_t cpu() { return ggml_backend_dev_by_type(GGML_BACKEND_DEVICE_TYPE_CPU); }

static ggml_backend_buffer_t allocate(ggml_backend_buffer_type_t, size_t size) {
    if ((long long)size > room() || setting(".fault") == "refuses") return nullptr;
    auto buffer = ggml_backend_buft_alloc_buffer(ggml_backend_cpu_buffer_type(), size);
    held += size;
    buffer->buft = &memory;
    cpu_free = buffer->iface.free_buffer;
    buffer->iface.free_buffer = [](ggml_backend_buffer_t buffer) { held -= buffer->size, cpu_free(buffer); };
    return buffer;
}

static ggml_status compute(ggml_backend_t backend, ggml_cgraph* graph) {
    const auto fault = setting(".fault");
    std::ofstream(path(".worked")) << getpid();
    if (fault == "crashes") __builtin_trap();
    if (fault == "hangs") sleep(600);
    if (fault == "runs-out") GGML_ABORT("CUDA error: out of memory");
    const auto status = cpu_compute(backend, graph);
    ggml_tensor* last = ggml_graph_node(graph, -1);
    float* values = (float*)last->data;
    if (last->type == GGML_TYPE_F32 && (fault == "garbles" || (fault == "garbles-steps" && last->ne[1] == 1)))
        std::reverse(values, values + ggml_nelements(last));
    if (last->type == GGML_TYPE_F32 && fault == "overflows") values[0] = __builtin_nanf("");
    return status;
}

extern "C" ggml_backend_reg_t ggml_backend_init() {
    if (setting(".fault") == "crashes-at-once") __builtin_trap();
    memory.device = &device;
    memory.iface.get_name = [](auto) { return NAME "0"; };
    memory.iface.alloc_buffer = allocate;
    memory.iface.get_alignment = [](auto) { return size_t(64); };
    auto& its = device.iface;
    device.reg = &reg;
    its.get_name = [](auto) { return NAME "0"; };
    its.get_description = [](auto) { return "Pretend card"; };
    its.get_memory = [](auto, size_t* free, size_t* total) { *free = room(), *total = TOTAL; };
    its.get_type = [](auto) { return GGML_BACKEND_DEVICE_TYPE_GPU; };
    its.get_props = [](auto, ggml_backend_dev_props* props) {
        *props = {NAME "0", "Pretend card", size_t(room()), size_t(TOTAL), GGML_BACKEND_DEVICE_TYPE_GPU};
    };
    its.init_backend = [](auto, auto) {
        auto backend = ggml_backend_dev_init(cpu(), nullptr);
        backend->device = &device;
        cpu_compute = backend->iface.graph_compute;
        backend->iface.graph_compute = compute;
        return backend;
    };
    its.get_buffer_type = [](auto) { return &memory; };
    its.supports_op = [](auto, const ggml_tensor* op) { return ggml_backend_dev_supports_op(cpu(), op); };
    its.supports_buft = [](auto, ggml_backend_buffer_type_t type) { return type == &memory; };
    reg.api_version = GGML_BACKEND_API_VERSION;
    reg.iface.get_name = [](auto) { return NAME; };
    reg.iface.get_device_count = [](auto) { return size_t(1); };
    reg.iface.get_device = [](auto, size_t) { return &device; };
    reg.iface.get_proc_address = [](auto, const char* name) {
        const bool is_wanted = std::string(name) == "ggml_backend_set_n_threads";
        return is_wanted ? ggml_backend_reg_get_proc_address(ggml_backend_dev_backend_reg(cpu()), name) : nullptr;
    };
    return &reg;
}
