#include "redis/names.hpp"

#include <array>
#include <bitset>

namespace cachematic::redis {
namespace {

// CRC-16/XMODEM, as the cluster specification asks.
constexpr std::array<std::uint16_t, 256> kCrcTable = [] {
  std::array<std::uint16_t, 256> table{};
  for (unsigned byte = 0; byte < table.size(); ++byte) {
    unsigned crc = byte << 8;
    for (int bit = 0; bit < 8; ++bit) crc = (crc << 1) ^ ((crc & 0x8000) != 0 ? 0x1021 : 0);
    table[byte] = static_cast<std::uint16_t>(crc);
  }
  return table;
}();

// The part of a key that decides its slot.
std::string_view hashed_part(std::string_view key) {
  const std::size_t open = key.find('{');
  const std::size_t close = key.find('}', open);
  return close == std::string_view::npos || close == open + 1 ? key : key.substr(open + 1, close - open - 1);
}

void append_json_string(std::string& out, std::string_view text) {
  constexpr std::string_view kHex = "0123456789abcdef";
  out += '"';
  for (const char c : text) {
    const auto byte = static_cast<unsigned char>(c);
    if (byte < 0x20) {
      out += "\\u00";
      out += kHex[byte >> 4];
      out += kHex[byte & 15];
    } else {
      if (c == '"' || c == '\\') out += '\\';
      out += c;
    }
  }
  out += '"';
}

std::string message_start(std::uint64_t seq) {
  return "{\"seq\":" + std::to_string(seq);
}

}  // namespace

std::uint16_t slot_of(std::string_view key) {
  std::uint16_t crc = 0;
  for (const char c : hashed_part(key)) {
    crc = static_cast<std::uint16_t>(crc << 8) ^ kCrcTable[(crc >> 8) ^ static_cast<unsigned char>(c)];
  }
  return crc % kSlots;
}

Names::Names(std::string name_space, bool cluster) : name_space_(std::move(name_space)) {
  const auto name = [&](std::string_view word) { return cluster ? beside_heartbeat(word) : reserved(word); };
  lease_ = name("owner");
  rival_ = name("rival");
  elder_ = name("elder");
  if (!cluster) return;

  // A hash tag in the namespace holds all its keys in one slot. In any other case the number is hashed.
  const std::size_t reachable = hashed_part(name_space_).size() < name_space_.size() ? 1 : kSlots;
  std::bitset<kSlots> seen;
  std::string key = reserved("hb:{");
  const std::size_t stem = key.size();
  for (std::uint32_t tag = 0; tags_.size() < reachable; ++tag) {
    key.resize(stem);
    key += std::to_string(tag);
    key += '}';
    const std::uint16_t slot = slot_of(key);
    if (!seen[slot]) tags_.push_back(tag);
    seen[slot] = true;
  }
}

std::string Names::entry(std::string_view key) const {
  std::string name;
  name.reserve(name_space_.size() + 1 + key.size());
  return std::move(name.append(name_space_).append(1, ':').append(key));
}

std::string Names::pattern() const {
  std::string out;
  for (const char c : name_space_) {
    if (std::string_view("*?[]\\").find(c) != std::string_view::npos) out += '\\';
    out += c;
  }
  return out + ":*";
}

std::string Names::reserved(std::string_view word) const {
  return entry(std::string(1, '\0').append(word));
}

std::string Names::tagged(std::string_view word, std::uint32_t tag) const {
  return reserved(word) + ":{" + std::to_string(tag) + "}";
}

std::string Names::beside_heartbeat(std::string_view word) const {
  const std::uint16_t slot = slot_of(name_space_);
  std::uint32_t tag = 0;
  while (slot_of(tagged(word, tag)) != slot) ++tag;
  return tagged(word, tag);
}

std::string heartbeat_message(std::uint64_t seq) {
  return message_start(seq) + "}";
}

std::string flush_message(std::uint64_t seq) {
  return message_start(seq) + ",\"flush\":true}";
}

std::string drop_message(std::uint64_t seq, std::span<const std::string_view> keys) {
  std::string out = message_start(seq) + ",\"keys\":[";
  for (const std::string_view key : keys) {
    if (out.back() != '[') out += ',';
    append_json_string(out, key);
  }
  out += "]}";
  return out;
}

}  // namespace cachematic::redis
