// Containers for code that an ERROR may jump over: they have no destructor, and their memory context frees them.
#pragma once

#include "pg/postgres.hpp"

namespace cachematic::pg {

// All zero is an empty array, which will live in the context that is current when it first grows.
template <class T>
class Array {
  static_assert(std::is_trivially_copyable_v<T>);

 public:
  Array() = default;
  explicit Array(MemoryContext home) : home_(home) {}

  T& push(const T& value) {
    reserve(1);
    return items_[size_++] = value;
  }
  void append(const T* values, std::size_t count) { std::copy_n(values, count, extend(count)); }
  // Adds `count` items for the caller to fill.
  T* extend(std::size_t count) {
    reserve(count);
    size_ += count;
    return items_ + size_ - count;
  }
  void resize(std::size_t size) {
    if (size > size_) reserve(size - size_);
    size_ = size;
  }
  void clear() { size_ = 0; }
  void sort_unique() {
    std::sort(begin(), end());
    size_ = std::unique(begin(), end()) - begin();
  }
  bool contains(const T& value) const { return std::find(begin(), end(), value) != end(); }

  std::size_t size() const { return size_; }
  bool empty() const { return size_ == 0; }
  T* data() const { return items_; }
  T* begin() const { return items_; }
  T* end() const { return items_ + size_; }
  T& back() const { return items_[size_ - 1]; }
  T& operator[](std::size_t i) const { return items_[i]; }
  std::span<T> span() const { return {items_, size_}; }
  std::string_view bytes() const { return {reinterpret_cast<const char*>(items_), size_ * kItem}; }

 private:
  static constexpr std::size_t kItem = sizeof(T);  // NOLINT(bugprone-sizeof-expression): T may be a pointer

  void reserve(std::size_t more) {
    if (size_ + more <= capacity_) return;
    const std::size_t capacity = std::max({size_ + more, 2 * capacity_, 128 / kItem});
    items_ = static_cast<T*>(
        items_ != nullptr ? repalloc(items_, capacity * kItem)
                          : MemoryContextAlloc(home_ != nullptr ? home_ : CurrentMemoryContext, capacity * kItem));
    capacity_ = capacity;
  }

  MemoryContext home_ = nullptr;
  T* items_ = nullptr;
  std::size_t size_ = 0;
  std::size_t capacity_ = 0;
};

using Buffer = Array<char>;

// `count` zeroed objects in the current context.
template <class T>
T* make(std::size_t count = 1) {
  static_assert(std::is_trivially_destructible_v<T>);
  return static_cast<T*>(palloc0(count * sizeof(T)));  // NOLINT(bugprone-sizeof-expression): T may be a pointer
}

inline std::string_view copy(MemoryContext context, std::string_view text) {
  char* kept = static_cast<char*>(MemoryContextAlloc(context, text.size() + 1));
  *std::copy_n(text.data(), text.size(), kept) = '\0';
  return {kept, text.size()};
}

}  // namespace cachematic::pg
