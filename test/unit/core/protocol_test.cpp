#include <deque>
#include <string>

#include "protocol/messages.hpp"
#include "protocol/notice.hpp"
#include "protocol/ring.hpp"
#include "seeded.hpp"

namespace cachematic::protocol {
namespace {

using core::for_seeds;
using core::Random;

std::string noise(Random& random, std::size_t longest) {
  std::string bytes(random.below(longest + 1), '\0');
  for (char& byte : bytes) byte = static_cast<char>(random.next());
  return bytes;
}

TEST(Ring, IsAQueueThatRefusesOnlyWhatDoesNotFit) {
  for_seeds(20, [](Random& random) {
    constexpr std::size_t kSize = 101;
    Ring<kSize> ring;
    std::deque<std::string> model;
    std::size_t used = 0;
    for (int step = 0; step < 1000; step++) {
      if (random.below(2) == 0) {
        const std::string head = noise(random, 8);
        const std::string body = noise(random, step % 10 == 0 ? kSize : 20);
        const std::size_t size = sizeof(std::uint32_t) + head.size() + body.size();
        ASSERT_EQ(ring.push({head, body}), used + size <= kSize);
        if (used + size > kSize) continue;
        model.push_back(head + body);
        used += size;
      } else {
        std::string message = "left over";
        ASSERT_EQ(ring.pop(message), !model.empty());
        if (model.empty()) continue;
        ASSERT_EQ(message, model.front());
        used -= sizeof(std::uint32_t) + message.size();
        model.pop_front();
      }
      ASSERT_EQ(ring.used(), used);
    }
  });
}

constexpr Secret kSecret{1, 2, 3};
constexpr std::uint32_t kXid = 700;

std::string body_of(std::string_view tokens, std::string_view key) {
  std::string keys;
  put_bytes(keys, key);
  std::string body;
  write_notice_body(body, {5, true, false, tokens, keys});
  return body;
}

std::string with_signature(std::string body) {
  put(body, sign(body, kXid, kSecret).value());
  return body;
}

TEST(Notice, ComesBackAsItWasWritten) {
  const std::string message = with_signature(body_of("abcdefgh", "key"));
  const Notice notice = read_notice(message, kXid, kSecret).value();
  EXPECT_EQ(notice.database, 5U);
  EXPECT_TRUE(notice.flush);
  EXPECT_FALSE(notice.prepared);
  EXPECT_EQ(notice.tokens, "abcdefgh");
  EXPECT_EQ(Reader(notice.keys).bytes(), "key");
}

TEST(Notice, IsRejectedIfAlteredCutOrSentAgain) {
  const std::string message = with_signature(body_of("abcd", "key"));
  EXPECT_FALSE(read_notice(message, kXid + 1, kSecret));
  EXPECT_FALSE(read_notice(message, kXid, Secret{}));
  for (std::size_t at = 0; at < message.size(); at++) {
    std::string altered = message;
    altered[at] ^= 1;
    EXPECT_FALSE(read_notice(altered, kXid, kSecret));
    EXPECT_FALSE(read_notice(message.substr(0, at), kXid, kSecret));
  }
}

TEST(Notice, IsRejectedIfMalformedThoughSigned) {
  const std::string good = body_of("abcd", std::string(kMaxKeyBytes, 'k'));
  EXPECT_TRUE(read_notice(with_signature(good), kXid, kSecret));
  for (const std::string& body : {body_of("abc", "key"), body_of("", ""), body_of("", std::string("a\0b", 3)),
                                  body_of("", std::string(kMaxKeyBytes + 1, 'k')), good + "x", good.substr(0, 20)}) {
    EXPECT_FALSE(read_notice(with_signature(body), kXid, kSecret));
  }
}

}  // namespace
}  // namespace cachematic::protocol
