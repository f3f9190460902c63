// A notice tells invalidators what a transaction did that decoding cannot show. It travels as a logical message.
// Any role can emit one with our prefix, so each is signed, and even a signed one is read as untrusted input.
#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <string_view>

#include "protocol/bytes.hpp"
#include "protocol/token.hpp"

namespace cachematic::protocol {

constexpr const char* kNoticePrefix = "cachematic";
constexpr std::uint32_t kEveryDatabase = 0;

// Random for each start of the server. No invalidator decodes a transaction from before that start.
using Secret = std::array<unsigned char, 32>;
using Signature = std::array<unsigned char, 32>;

struct Notice {
  std::uint32_t database = kEveryDatabase;
  bool flush = false;
  bool prepared = false;    // by PREPARE TRANSACTION
  std::string_view tokens;  // Packed<Token>
  std::string_view keys;    // each by put_bytes()
};

// The signature covers the transaction id, so a notice that someone saw cannot be sent again.
std::optional<Signature> sign(std::string_view body, std::uint32_t xid, const Secret& secret);

// A message is a body, then its signature.
template <class Out>
void write_notice_body(Out& out, const Notice& notice) {
  put(out, notice.database);
  put<std::uint8_t>(out, notice.flush ? 1 : 0);
  put<std::uint8_t>(out, notice.prepared ? 1 : 0);
  put_bytes(out, notice.tokens);
  put_bytes(out, notice.keys);
}

// The results point into the input. Both give nullopt for anything malformed, and the second for a wrong signature.
std::optional<Notice> read_notice_body(std::string_view body);
std::optional<Notice> read_notice(std::string_view message, std::uint32_t xid, const Secret& secret);

}  // namespace cachematic::protocol
