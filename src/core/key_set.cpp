#include "core/key_set.hpp"

#include <algorithm>
#include <bit>
#include <numeric>
#include <optional>
#include <utility>

namespace cachematic::core {
namespace {

using Hashes = std::span<const std::uint32_t>;
using ExactKeys = std::array<std::uint32_t, kMaxExactKeys>;

// Copies each hash once and returns their number, or nothing if they do not fit.
std::optional<std::size_t> collect_distinct(Hashes hashes, ExactKeys& keys) {
  // Open addressing, at most a quarter full. A cell holds a position in `keys` plus one, or zero.
  std::array<std::uint16_t, 4 * kMaxExactKeys> table;
  const std::size_t cells = std::bit_ceil(4 * std::min(hashes.size(), kMaxExactKeys));
  std::fill_n(table.begin(), cells, 0);
  std::size_t count = 0;
  for (const std::uint32_t hash : hashes) {
    std::size_t cell = (std::uint64_t{hash * 0x9e3779b1U} * cells) >> 32;
    while (table[cell] != 0 && keys[table[cell] - 1] != hash) cell = (cell + 1) & (cells - 1);
    if (table[cell] != 0) continue;
    if (count == kMaxExactKeys) return std::nullopt;
    keys[count++] = hash;
    table[cell] = static_cast<std::uint16_t>(count);
  }
  return count;
}

// A comparison sort mispredicts a branch at every step on hashes, so all but short lists take a radix sort.
void sort(std::span<std::uint32_t> keys) {
  if (keys.size() < 64) {
    std::sort(keys.begin(), keys.end());
    return;
  }
  ExactKeys buffer;
  std::span<std::uint32_t> spare(buffer.data(), keys.size());
  for (int shift = 0; shift < 32; shift += 8) {
    std::array<std::uint32_t, 256> next{};
    for (const std::uint32_t key : keys) ++next[(key >> shift) & 0xff];
    std::exclusive_scan(next.begin(), next.end(), next.begin(), 0U);
    for (const std::uint32_t key : keys) spare[next[(key >> shift) & 0xff]++] = key;
    std::swap(keys, spare);
  }
}

// Returns the number of bits set.
std::size_t write_filter(Hashes hashes, char* out, std::size_t bytes) {
  auto* filter = reinterpret_cast<unsigned char*>(out);
  std::memset(filter, 0, bytes);
  std::size_t set = 0;
  for (const std::uint32_t hash : hashes) {
#pragma GCC unroll 3
    for (const std::size_t bit : filter_bits(hash, bytes)) {
      const unsigned before = filter[bit / 8];
      const unsigned after = before | (1U << (bit % 8));
      filter[bit / 8] = static_cast<unsigned char>(after);
      set += after != before ? 1 : 0;
    }
  }
  return set;
}

// The constant length and the promise of no overlap let the compiler vectorise this at -O2.
void merge_block(const char* __restrict from, char* __restrict to) {
  for (std::size_t i = 0; i < kSmallFilterBytes; ++i) to[i] = static_cast<char>(to[i] | from[i]);
}

}  // namespace

std::size_t key_set_capacity(std::size_t n) noexcept {
  if (n <= kMaxExactKeys) return n * sizeof(std::uint32_t);
  return n <= kMaxSmallFilterKeys ? kSmallFilterBytes : kLargeFilterBytes;
}

std::size_t write_key_set(Hashes hashes, char* out) noexcept {
  if (hashes.empty()) return 0;
  ExactKeys keys;
  if (const auto count = collect_distinct(hashes, keys)) {
    sort({keys.data(), *count});
    std::memcpy(out, keys.data(), *count * sizeof(std::uint32_t));
    return *count * sizeof(std::uint32_t);
  }
  const std::size_t bytes = key_set_capacity(hashes.size());
  const std::size_t set = write_filter(hashes, out, bytes);
  if (bytes == kSmallFilterBytes || set > 3 * kMaxSmallFilterKeys) return bytes;
  // The list was long only through repeats, as the join keys of a foreign key are.
  for (std::size_t offset = kSmallFilterBytes; offset < bytes; offset += kSmallFilterBytes) {
    merge_block(out + offset, out);
  }
  return kSmallFilterBytes;
}

void KeySet::merge_into(char* filter) const noexcept {
  for (std::size_t offset = 0; offset < bytes_.size(); offset += kSmallFilterBytes) {
    merge_block(bytes_.data() + offset, filter + offset);
  }
}

bool KeySet::search(std::uint32_t hash) const noexcept {
  if (bytes_.empty()) return false;
  std::size_t first = 0;
  for (std::size_t left = size(); left > 1; left -= left / 2) {
    first += (*this)[first + left / 2] <= hash ? left / 2 : 0;
  }
  return (*this)[first] == hash;
}

}  // namespace cachematic::core
