// Flat, unaligned, native-endian encoding for what crosses between processes of one server.
#pragma once

#include <cstdint>
#include <cstring>
#include <string_view>
#include <type_traits>

namespace cachematic::protocol {

template <class T>
std::string_view bytes_of(const T& value) {
  static_assert(std::is_trivially_copyable_v<T>);
  return {reinterpret_cast<const char*>(&value), sizeof value};
}

// `Out` is anything with append(const char*, size).
template <class T, class Out>
void put(Out& out, const T& value) {
  out.append(bytes_of(value).data(), sizeof value);
}

template <class Out>
void put_bytes(Out& out, std::string_view bytes) {
  put(out, static_cast<std::uint32_t>(bytes.size()));
  out.append(bytes.data(), bytes.size());
}

template <class T>
T load(const char* at) {
  T value;
  std::memcpy(&value, at, sizeof value);
  return value;
}

// Never reads past its input: it then gives zeros, and ok() turns false.
class Reader {
 public:
  explicit Reader(std::string_view input) : rest_(input) {}

  template <class T>
  T get() {
    const std::string_view bytes = take(sizeof(T));
    return bytes.empty() ? T{} : load<T>(bytes.data());
  }
  std::string_view bytes() { return take(get<std::uint32_t>()); }
  std::string_view take(std::size_t size) {
    if (size > rest_.size()) {
      ok_ = false;
      rest_ = {};
      return {};
    }
    const std::string_view taken = rest_.substr(0, size);
    rest_.remove_prefix(size);
    return taken;
  }

  std::string_view rest() const { return rest_; }
  bool done() const { return rest_.empty(); }
  bool ok() const { return ok_; }

 private:
  std::string_view rest_;
  bool ok_ = true;
};

// A view of values that lie back to back.
template <class T>
class Packed {
 public:
  Packed() = default;
  explicit Packed(std::string_view bytes) : bytes_(bytes) {}
  std::size_t size() const { return bytes_.size() / sizeof(T); }
  T operator[](std::size_t i) const { return load<T>(bytes_.data() + i * sizeof(T)); }
  // Whether the two are views of the same memory.
  bool is(const Packed& other) const { return bytes_.data() == other.bytes_.data(); }

 private:
  std::string_view bytes_;
};

}  // namespace cachematic::protocol
