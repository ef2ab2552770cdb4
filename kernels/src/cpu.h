#pragma once

#include <vector>

#include "kernels.h"

namespace kernels {

// Those that this CPU and its operating system can run, the fastest first.
std::vector<const Target*> supported_targets();

} // namespace kernels
