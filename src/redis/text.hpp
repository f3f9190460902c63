// Taking short texts apart, and quoting them.
#pragma once

#include <charconv>
#include <cstdint>
#include <string>
#include <string_view>

namespace cachematic::redis {

// Removes from `text` all up to and including the first separator, and returns what stood before it.
inline std::string_view cut(std::string_view& text, char separator) {
  const std::size_t at = text.find(separator);
  const std::string_view head = text.substr(0, at);
  text.remove_prefix(at == std::string_view::npos ? text.size() : at + 1);
  return head;
}

// The decimal number at the front of `text`, or 0.
inline std::uint64_t leading_number(std::string_view text) {
  std::uint64_t value = 0;
  std::from_chars(text.data(), text.data() + text.size(), value);
  return value;
}

// A peer's words, made fit for the log in any encoding.
inline std::string printable(std::string_view text) {
  constexpr std::size_t kMaxBytes = 200;
  std::string out(text.substr(0, kMaxBytes));
  for (char& c : out) c = c < ' ' || c > '~' ? '?' : c;
  return out;
}

}  // namespace cachematic::redis
