// Redis's wire format, through hiredis.
#pragma once

#include <cstdint>
#include <initializer_list>
#include <memory>
#include <span>
#include <string>
#include <string_view>

struct redisReader;
struct redisReply;

namespace cachematic::redis {

std::string command(std::span<const std::string_view> words);

inline std::string command(std::initializer_list<std::string_view> words) {
  return command(std::span(words.begin(), words.size()));
}

// A view of a reply. Asking for what it does not hold gives an empty answer, so no peer can cause a wild read.
class Reply {
 public:
  explicit Reply(const redisReply* reply) : reply_(reply) {}

  bool is_error() const;
  bool is_error(std::string_view code) const { return is_error() && text().substr(0, text().find(' ')) == code; }
  std::string_view text() const;
  std::int64_t integer() const;  // Of an integer, or of a string of digits.
  std::size_t size() const;
  Reply operator[](std::size_t index) const;

 private:
  const redisReply* reply_;
};

class ReplyReader {
 public:
  ReplyReader();

  void feed(std::string_view bytes);

  // True if another reply is complete; current() then shows it until the next call.
  bool next();
  Reply current() const { return Reply(current_.get()); }

  // Whether the bytes are not Redis's protocol, or one reply is beyond any size that Cachematic asks for.
  bool broken() const;

 private:
  struct Deleter {
    void operator()(redisReader* reader) const;
    void operator()(redisReply* reply) const;
  };

  std::unique_ptr<redisReader, Deleter> reader_;
  std::unique_ptr<redisReply, Deleter> current_;
  std::size_t unanswered_bytes_ = 0;
};

}  // namespace cachematic::redis
