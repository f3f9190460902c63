// A set of 32-bit hashes in a flat form that needs no alignment and can cross shared memory.
//
// The form has no header, because its length tells which of three it is:
//
//   distinct hashes   bytes     form                     false positives
//   0 to 1,024        4 each    the hashes, ascending    none
//   to 16,384         32,768    Bloom filter, k = 3      under 0.6 %; under 0.02 % up to 4,096 hashes
//   to 131,072        262,144   Bloom filter, k = 3      under 0.6 %; under 0.02 % up to 32,768 hashes
//
// The filters are far sparser than the optimum for their size, so that a union of several still rejects most hashes.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <span>
#include <string_view>

namespace cachematic::core {

inline constexpr std::size_t kMaxExactKeys = 1024;
inline constexpr std::size_t kMaxSmallFilterKeys = 16384;
// More hashes than this are still all contained, but the stated false-positive rate no longer holds.
inline constexpr std::size_t kMaxKeys = 131072;

inline constexpr std::size_t kSmallFilterBytes = (std::size_t{1} << 18) / 8;
inline constexpr std::size_t kLargeFilterBytes = (std::size_t{1} << 21) / 8;

// The most bytes that write_key_set() touches for n hashes.
std::size_t key_set_capacity(std::size_t n) noexcept;

// Writes the set of the hashes, which may repeat, and returns its size: 0 for the empty set. `out` has room for
// key_set_capacity(hashes.size()) bytes and does not overlap them. Allocates nothing.
std::size_t write_key_set(std::span<const std::uint32_t> hashes, char* out) noexcept;

// The bits that stand for a hash in a filter of that many bytes. A small filter uses the low bits of the same
// positions, so that a large one can be folded into it.
inline std::array<std::size_t, 3> filter_bits(std::uint32_t hash, std::size_t bytes) {
  std::uint64_t mixed = (hash + std::uint64_t{1}) * 0x9e3779b97f4a7c15;
  mixed = (mixed ^ (mixed >> 32)) * 0xd6e8feb86659fd93;
  mixed ^= mixed >> 32;
  const std::uint64_t mask = bytes * 8 - 1;
  return {static_cast<std::size_t>(mixed & mask), static_cast<std::size_t>((mixed >> 21) & mask),
          static_cast<std::size_t>((mixed >> 42) & mask)};
}

// A view of exactly the bytes that write_key_set() reported.
class KeySet {
 public:
  KeySet() = default;
  explicit KeySet(std::string_view bytes) : bytes_(bytes) {}

  std::string_view bytes() const { return bytes_; }
  bool exact() const { return bytes_.size() < kSmallFilterBytes; }

  // For exact sets only.
  std::size_t size() const { return bytes_.size() / sizeof(std::uint32_t); }
  std::uint32_t operator[](std::size_t i) const {
    std::uint32_t hash = 0;
    std::memcpy(&hash, bytes_.data() + i * sizeof(hash), sizeof(hash));
    return hash;
  }

  // Never false for a hash that was written.
  bool contains(std::uint32_t hash) const {
    if (exact()) return search(hash);
    const auto bits = filter_bits(hash, bytes_.size());
    return has_bit(bits[0]) && has_bit(bits[1]) && has_bit(bits[2]);
  }

  // For filters only: ORs this one into another of the same size.
  void merge_into(char* filter) const noexcept;

 private:
  bool has_bit(std::size_t bit) const { return ((static_cast<unsigned char>(bytes_[bit / 8]) >> (bit % 8)) & 1) != 0; }
  bool search(std::uint32_t hash) const noexcept;

  std::string_view bytes_;
};

}  // namespace cachematic::core
