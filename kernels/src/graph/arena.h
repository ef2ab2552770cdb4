#pragma once

#include <algorithm>
#include <memory>
#include <new>
#include <type_traits>
#include <vector>

namespace kernels {

// Memory for one graph's steps, used again for the next graph's. Nothing in it is destroyed.
class Arena {
public:
    void clear() { block = used = 0; }

    template <class T>
    T* copy(const T& value) {
        return new (take<T>(1)) T(value);
    }

    template <class T>
    T* array(size_t count) {
        T* items = static_cast<T*>(take<T>(count));
        std::uninitialized_value_construct_n(items, count);
        return items;
    }

private:
    struct alignas(64) Line {
        char bytes[64];
    };
    static constexpr size_t BLOCK_LINES = 1024;
    std::vector<std::vector<Line>> blocks;
    size_t block = 0, used = 0;

    template <class T>
    void* take(size_t count) {
        static_assert(std::is_trivially_destructible_v<T>);
        const size_t lines = (count * sizeof(T) + sizeof(Line) - 1) / sizeof(Line);
        for (; block < blocks.size() && used + lines > blocks[block].size(); used = 0)
            block++;
        if (block == blocks.size())
            blocks.emplace_back(std::max(lines, BLOCK_LINES));
        used += lines;
        return blocks[block].data() + used - lines;
    }
};

// Memory that steps use in turn. Its size is known only when all of them have been planned.
class Scratch {
public:
    void need(size_t bytes) { wanted = std::max(wanted, bytes); }

    void allocate() {
        if (wanted > size) {
            memory.reset();
            size = 0;
            memory.reset(new Line[wanted / sizeof(Line) + 1]);
            size = wanted;
        }
        wanted = 0;
    }

    template <class T>
    T* as() const {
        return reinterpret_cast<T*>(memory.get());
    }

private:
    struct alignas(64) Line {
        char bytes[64];
    };
    std::unique_ptr<Line[]> memory;
    size_t size = 0, wanted = 0;
};

} // namespace kernels
