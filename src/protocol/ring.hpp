// A queue of messages in shared memory, for one producer at a time and one consumer.
// The consumer takes no lock, so a consumer that hangs can fill the ring but never block a producer.
#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <cstdint>
#include <cstring>
#include <initializer_list>
#include <string_view>

namespace cachematic::protocol {

template <std::size_t kSize>
class Ring {
 public:
  // The message is the parts, joined. False if there is no room for it now.
  bool push(std::initializer_list<std::string_view> parts) {
    std::size_t total = 0;
    for (const std::string_view part : parts) total += part.size();
    std::uint64_t at = head_.load(std::memory_order_relaxed);
    const auto size = static_cast<std::uint32_t>(total);
    if (sizeof size + total > kSize - (at - tail_.load(std::memory_order_acquire))) return false;
    at = write(at, {reinterpret_cast<const char*>(&size), sizeof size});
    for (const std::string_view part : parts) at = write(at, part);
    head_.store(at);
    return true;
  }

  // Maps into this process the pages that a small message would now take. A producer that faults on them while it holds
  // the lock is apt to be put off the CPU, and all the others then wait.
  void map_ahead() const {
    const volatile char* data = data_.data();
    const std::uint64_t at = head_.load(std::memory_order_relaxed);
    for (const std::uint64_t ahead : {0, 4096}) static_cast<void>(data[(at + ahead) % kSize]);
  }

  // `Out` is anything with resize() and data().
  template <class Out>
  bool pop(Out& out) {
    const std::uint64_t at = tail_.load(std::memory_order_relaxed);
    if (at == head_.load()) return false;
    std::uint32_t size = 0;
    read(at, reinterpret_cast<char*>(&size), sizeof size);
    out.resize(size);
    read(at + sizeof size, out.data(), size);
    tail_.store(at + sizeof size + size, std::memory_order_release);
    return true;
  }

  std::size_t used() const {
    const std::uint64_t tail = tail_.load();
    return head_.load() - tail;
  }

 private:
  std::uint64_t write(std::uint64_t at, std::string_view bytes) {
    const std::size_t first = std::min(bytes.size(), kSize - at % kSize);
    std::copy_n(bytes.data(), first, data_.data() + at % kSize);
    std::copy_n(bytes.data() + first, bytes.size() - first, data_.data());
    return at + bytes.size();
  }

  void read(std::uint64_t at, char* out, std::size_t size) const {
    const std::size_t first = std::min(size, kSize - at % kSize);
    std::copy_n(data_.data() + at % kSize, first, out);
    std::copy_n(data_.data(), size - first, out + first);
  }

  alignas(64) std::atomic<std::uint64_t> head_{0};
  alignas(64) std::atomic<std::uint64_t> tail_{0};
  alignas(64) std::array<char, kSize> data_;
};

}  // namespace cachematic::protocol
