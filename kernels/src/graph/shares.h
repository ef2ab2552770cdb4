#pragma once

#include <atomic>
#include <cstdint>

namespace kernels {

// Divides numbered pieces of work. A thread takes its own stretch in order, so that it reads memory in order,
// and then helps those that are slower, as efficiency cores are.
struct Shares {
    struct alignas(64) Counter {
        std::atomic<int> taken{0};
    };
    Counter* counters; // one for each thread
    int thread, threads;

    int first(int pieces, int owner) const { return static_cast<int>(int64_t{pieces} * owner / threads); }

    template <class Work>
    void each(int pieces, Work work) const {
        for (int offset = 0; offset < threads; offset++) {
            const int owner = (thread + offset) % threads;
            const int begin = first(pieces, owner), count = first(pieces, owner + 1) - begin;
            std::atomic<int>& taken = counters[owner].taken;
            // Several at a time while many are left, since an atomic addition waits for the memory.
            for (int left; (left = count - taken.load(std::memory_order_relaxed)) > 0;) {
                const int some = 1 + left / (4 * threads);
                const int start = taken.fetch_add(some, std::memory_order_relaxed);
                for (int piece = start; piece < start + some && piece < count; piece++)
                    work(begin + piece);
            }
        }
    }

    // For pieces so small that counting them would cost as much as doing them.
    template <class Work>
    void own(int pieces, Work work) const {
        for (int piece = first(pieces, thread), end = first(pieces, thread + 1); piece < end; piece++)
            work(piece);
    }
};

} // namespace kernels
