// libFuzzer's target for the reader of notices, which any role can feed through pg_logical_emit_message.

#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <string>
#include <string_view>

#include "protocol/messages.hpp"
#include "protocol/notice.hpp"

namespace cachematic::protocol {
namespace {

constexpr std::uint32_t kXid = 731;
constexpr Secret kSecret{1, 2, 3};
constexpr Secret kOtherSecret{1, 2, 4};

void require(bool holds, const char* what) {
  if (holds) return;
  std::fprintf(stderr, "violated: %s\n", what);
  std::abort();
}

bool within(std::string_view part, std::string_view whole) {
  return part.empty() || (part.data() >= whole.data() && part.data() + part.size() <= whole.data() + whole.size());
}

std::string with_signature(std::string_view body) {
  const Signature signature = sign(body, kXid, kSecret).value();
  return std::string(body).append(signature.begin(), signature.end());
}

// What the invalidator takes for granted of a notice that was accepted.
void check_accepted(const Notice& notice, std::string_view body) {
  require(within(notice.tokens, body) && within(notice.keys, body), "the results point into the input");
  require(notice.tokens.size() % sizeof(Token) == 0, "tokens are whole");
  Reader keys(notice.keys);
  while (!keys.done()) {
    const std::string_view key = keys.bytes();
    require(!key.empty() && key.size() <= kMaxKeyBytes, "a key has a legal length");
    require(key.find('\0') == std::string_view::npos, "a key cannot name one of Cachematic's own");
  }
  require(keys.ok(), "keys are whole");

  std::string again;
  write_notice_body(again, notice);
  const std::optional<Notice> reread = read_notice_body(again);
  require(again.size() == body.size(), "no part of the input is ignored");
  require(reread && reread->database == notice.database && reread->flush == notice.flush &&
              reread->tokens == notice.tokens && reread->keys == notice.keys,
          "writing and reading agree");
}

void check_body(std::string_view body) {
  // No fuzzer will guess a signature, so sign for it to reach the code behind that check.
  std::string message = with_signature(body);
  const std::optional<Notice> notice = read_notice(message, kXid, kSecret);
  require(notice.has_value() == read_notice_body(body).has_value(), "a true signature changes nothing");
  if (!notice) return;
  check_accepted(*notice, std::string_view(message).substr(0, body.size()));

  require(!read_notice(message, kXid + 1, kSecret), "a notice cannot be replayed in another transaction");
  require(!read_notice(message, kXid, kOtherSecret), "a notice needs the secret");
  message[hash(body, 0) % message.size()] ^= 1;
  require(!read_notice(message, kXid, kSecret), "a notice cannot be altered");
}

void check(std::string_view input) {
  require(!read_notice(input, kXid, kSecret), "an unsigned notice is refused");
  check_body(input);

  // The same input inside a sound frame, which spares the fuzzer from finding the lengths.
  Notice notice;
  notice.keys = input;
  std::string framed;
  write_notice_body(framed, notice);
  check_body(framed);
}

}  // namespace
}  // namespace cachematic::protocol

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  cachematic::protocol::check({reinterpret_cast<const char*>(data), size});
  return 0;
}
