#include "redis/resp.hpp"

#include <hiredis/hiredis.h>

#include <new>
#include <vector>

#include "redis/text.hpp"

namespace cachematic::redis {
namespace {

constexpr std::size_t kMaxReplyBytes = std::size_t{64} << 20;

}  // namespace

std::string command(std::span<const std::string_view> words) {
  std::vector<const char*> starts;
  std::vector<std::size_t> sizes;
  starts.reserve(words.size());
  sizes.reserve(words.size());
  for (const std::string_view word : words) {
    starts.push_back(word.empty() ? "" : word.data());
    sizes.push_back(word.size());
  }
  char* bytes = nullptr;
  const int size = redisFormatCommandArgv(&bytes, static_cast<int>(words.size()), starts.data(), sizes.data());
  if (size < 0) throw std::bad_alloc();
  const std::unique_ptr<char, decltype(&redisFreeCommand)> owned(bytes, redisFreeCommand);
  return {bytes, static_cast<std::size_t>(size)};
}

bool Reply::is_error() const {
  return reply_ != nullptr && reply_->type == REDIS_REPLY_ERROR;
}

std::string_view Reply::text() const {
  return reply_ != nullptr && reply_->str != nullptr ? std::string_view(reply_->str, reply_->len) : "";
}

std::int64_t Reply::integer() const {
  if (reply_ != nullptr && reply_->type == REDIS_REPLY_INTEGER) return reply_->integer;
  return static_cast<std::int64_t>(leading_number(text()));
}

std::size_t Reply::size() const {
  return reply_ != nullptr && reply_->type == REDIS_REPLY_ARRAY ? reply_->elements : 0;
}

Reply Reply::operator[](std::size_t index) const {
  return Reply(index < size() ? reply_->element[index] : nullptr);
}

void ReplyReader::Deleter::operator()(redisReader* reader) const {
  redisReaderFree(reader);
}

void ReplyReader::Deleter::operator()(redisReply* reply) const {
  freeReplyObject(reply);
}

ReplyReader::ReplyReader() : reader_(redisReaderCreate()) {
  if (!reader_) throw std::bad_alloc();
}

void ReplyReader::feed(std::string_view bytes) {
  unanswered_bytes_ += bytes.size();
  redisReaderFeed(reader_.get(), bytes.data(), bytes.size());
}

bool ReplyReader::next() {
  void* reply = nullptr;
  redisReaderGetReply(reader_.get(), &reply);
  current_.reset(static_cast<redisReply*>(reply));
  if (reply != nullptr) unanswered_bytes_ = 0;
  return reply != nullptr;
}

bool ReplyReader::broken() const {
  return reader_->err != 0 || unanswered_bytes_ > kMaxReplyBytes;
}

}  // namespace cachematic::redis
