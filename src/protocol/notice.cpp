#include "protocol/notice.hpp"

#include <openssl/crypto.h>
#include <openssl/evp.h>
#include <openssl/hmac.h>

#include <stdexcept>

#include "protocol/messages.hpp"

namespace cachematic::protocol {

std::optional<Signature> sign(std::string_view body, std::uint32_t xid, const Secret& secret) {
  std::array<unsigned char, sizeof(Secret) + sizeof xid> key{};
  std::memcpy(key.data(), secret.data(), secret.size());
  std::memcpy(key.data() + secret.size(), &xid, sizeof xid);
  Signature signature{};
  if (HMAC(EVP_sha256(), key.data(), key.size(), reinterpret_cast<const unsigned char*>(body.data()), body.size(),
           signature.data(), nullptr) == nullptr) {
    return std::nullopt;
  }
  return signature;
}

std::optional<Notice> read_notice_body(std::string_view body) {
  Reader in(body);
  Notice notice;
  notice.database = in.get<std::uint32_t>();
  notice.flush = in.get<std::uint8_t>() != 0;
  notice.prepared = in.get<std::uint8_t>() != 0;
  notice.tokens = in.bytes();
  notice.keys = in.bytes();
  if (!in.ok() || !in.done() || notice.tokens.size() % sizeof(Token) != 0) return std::nullopt;
  for (Reader keys(notice.keys); !keys.done();) {
    const std::string_view key = keys.bytes();
    if (key.empty() || key.size() > kMaxKeyBytes || key.find('\0') != std::string_view::npos) return std::nullopt;
  }
  return notice;
}

std::optional<Notice> read_notice(std::string_view message, std::uint32_t xid, const Secret& secret) {
  if (message.size() < sizeof(Signature)) return std::nullopt;
  const std::string_view body = message.substr(0, message.size() - sizeof(Signature));
  const std::optional<Signature> expected = sign(body, xid, secret);
  // To pass over a notice that may be true would leave entries stale.
  if (!expected) throw std::runtime_error("could not compute the signature of a notice");
  if (CRYPTO_memcmp(expected->data(), message.data() + body.size(), sizeof(Signature)) != 0) return std::nullopt;
  return read_notice_body(body);
}

}  // namespace cachematic::protocol
