// Counts the heap memory behind the invalidator's data, so that max_memory bounds what is really held.
#pragma once

#include <absl/container/flat_hash_map.h>
#include <absl/container/flat_hash_set.h>
#include <malloc.h>

#include <cstddef>
#include <cstdlib>
#include <deque>
#include <new>
#include <string>
#include <vector>

namespace cachematic::core {

// Bytes now allocated through this header, with malloc's own rounding and chunk header.
inline std::size_t metered_bytes = 0;

inline std::size_t chunk_size(void* memory) {
  return malloc_usable_size(memory) + sizeof(std::size_t);
}

inline void* allocate(std::size_t size) {
  void* memory = std::malloc(size);
  if (memory == nullptr) throw std::bad_alloc();
  metered_bytes += chunk_size(memory);
  return memory;
}

inline void deallocate(void* memory) noexcept {
  if (memory == nullptr) return;
  metered_bytes -= chunk_size(memory);
  std::free(memory);
}

// A base for objects made with `new`.
struct Metered {
  static void* operator new(std::size_t size) { return allocate(size); }
  static void operator delete(void* memory) noexcept { deallocate(memory); }
};

template <class T>
struct Allocator {
  using value_type = T;
  Allocator() = default;
  template <class U>
  Allocator(const Allocator<U>& /*other*/) noexcept {}  // NOLINT(google-explicit-constructor): rebinding is implicit
  // NOLINTNEXTLINE(bugprone-sizeof-expression): T may be a pointer
  T* allocate(std::size_t n) { return static_cast<T*>(core::allocate(n * sizeof(T))); }
  void deallocate(T* memory, std::size_t /*n*/) noexcept { core::deallocate(memory); }
  template <class U>
  bool operator==(const Allocator<U>& /*other*/) const noexcept {
    return true;
  }
};

using String = std::basic_string<char, std::char_traits<char>, Allocator<char>>;
template <class T>
using Vector = std::vector<T, Allocator<T>>;
template <class T>
using Deque = std::deque<T, Allocator<T>>;
template <class K, class V, class Hash = typename absl::flat_hash_map<K, V>::hasher,
          class Equal = typename absl::flat_hash_map<K, V>::key_equal>
using Map = absl::flat_hash_map<K, V, Hash, Equal, Allocator<std::pair<const K, V>>>;
template <class K, class Hash = typename absl::flat_hash_set<K>::hasher,
          class Equal = typename absl::flat_hash_set<K>::key_equal>
using Set = absl::flat_hash_set<K, Hash, Equal, Allocator<K>>;

}  // namespace cachematic::core
