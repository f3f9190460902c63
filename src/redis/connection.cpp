#include "redis/connection.hpp"

#include <algorithm>
#include <array>

#include "redis/text.hpp"

namespace cachematic::redis {
namespace {

constexpr std::size_t kReadBytes = 32768;  // More than a TLS record, so that OpenSSL keeps nothing back from epoll.
constexpr int kReadsPerTurn = 32;
constexpr std::size_t kIdleBufferBytes = 65536;
// A larger buffer is kept this long, or each batch of values would have its pages mapped again.
constexpr auto kLargeBufferLife = std::chrono::seconds(1);
constexpr int kDriftDivisor = 1000;  // Two clocks are taken to drift apart by at most 0.1 %.
constexpr std::string_view kSilent = "it did not answer in time";

}  // namespace

Connection::Connection(const Transport& transport, Peer peer, Fault& fault)
    : transport_(transport), peer_(std::move(peer)), fault_(fault) {
  if (peer_.certified_name.empty()) peer_.certified_name = peer_.endpoint.host;
  lookup_.emplace(transport_.poller, peer_.endpoint);
}

std::string Connection::address() const {
  const Address& used = addresses_[tried_ - 1];
  return {reinterpret_cast<const char*>(&used.storage), used.size};
}

void Connection::fail(std::string_view cause) {
  fault_.raise((peer_.sentinel ? "Sentinel at " : "Redis at ") + printable(peer_.endpoint.text()) + ": " +
               std::string(cause));
}

void Connection::reject(const Reply& error) {
  if (error.is_error("MOVED") || error.is_error("CROSSSLOT")) {
    fail("it is part of a cluster, which needs a redis+cluster:// URL");
  } else {
    fail(printable(error.text().substr(0, error.text().find(" script: "))));
  }
}

void Connection::send(std::string_view command, Handler handler, OnError on_error) {
  if (waiting_.empty()) progress_at_ = Clock::now();
  output_ += command;
  waiting_.push_back({std::move(handler), on_error});
}

void Connection::advance(Clock::time_point polled_at) {
  if (fault_) return;
  if (!established_) return connect(polled_at);
  if (stream_->take_signal()) receive();
  if (!waiting_.empty() && polled_at >= progress_at_ + transport_.patience) fail(kSilent);
}

void Connection::connect(Clock::time_point polled_at) {
  const bool late = polled_at >= progress_at_ + transport_.patience;
  if (lookup_) {
    lookup_->advance();
    if (!lookup_->done() && !late) return;
    addresses_ = lookup_->addresses();
    if (addresses_.empty()) {
      return fail("could not look up its name: " + (lookup_->done() ? lookup_->error() : "no name server answered"));
    }
    lookup_.reset();
  } else {
    if (stream_->take_signal() && stream_->establish()) return greet();
    if (stream_->error().empty() && !late) return;
  }
  while (tried_ < addresses_.size() && !(stream_ && stream_->reached_peer())) {
    stream_.emplace(transport_.poller, addresses_[tried_++], transport_.tls.get(), peer_.certified_name);
    progress_at_ = Clock::now();
    if (stream_->error().empty()) return;
  }
  fail(stream_->error().empty() ? kSilent : std::string_view(stream_->error()));
}

void Connection::greet() {
  established_ = true;
  const auto& [user, password] = peer_.credentials;
  if (!user.empty() || !password.empty()) {
    // The server's words are not passed on: one that does not know AUTH quotes the arguments.
    const auto check = [this](const Reply& reply) {
      if (reply.is_error("WRONGPASS")) return fail("WRONGPASS it refused the user name or password");
      if (reply.text().starts_with("ERR max number of clients") || reply.is_error("DENIED")) return reject(reply);
      if (reply.is_error()) fail("it refused AUTH; it may have no password set");
    };
    send(user.empty() ? command({"AUTH", password}) : command({"AUTH", user, password}), check, OnError::kHandle);
  }
  if (peer_.database != 0) send(command({"SELECT", std::to_string(peer_.database)}));
  if (peer_.sentinel) {
    ready_ = true;
  } else {
    read_clock();
  }
}

void Connection::read_clock() {
  send(command({"TIME"}), [this, asked_at = Clock::now()](const Reply& reply) {
    const std::int64_t seconds = reply[0].integer();
    const std::int64_t micros = reply[1].integer();
    if (seconds <= 0 || seconds > INT64_C(8'000'000'000) || micros < 0 || micros > 999'999) {
      return fail("its answer to TIME is no time");
    }
    const Clock::time_point now = Clock::now();
    const Clock::duration told = std::chrono::seconds(seconds) + std::chrono::microseconds(micros);
    // The server read its clock between asked_at and now. A slow answer proves little, so the earlier bound stays
    // if this answer allows it.
    Clock::duration offset = told - now.time_since_epoch();
    if (clock_read_at_) {
      const Clock::duration earlier = clock_offset_ - (now - *clock_read_at_) / kDriftDivisor;
      if (earlier <= told - asked_at.time_since_epoch()) offset = std::max(offset, earlier);
    }
    clock_offset_ = offset;
    clock_read_at_ = now;
    ready_ = true;
  });
}

std::string Connection::server_time(Clock::time_point time) const {
  const Clock::duration drift = std::chrono::abs(time - clock_read_at_.value_or(time)) / kDriftDivisor;
  const auto reading = std::chrono::floor<std::chrono::milliseconds>(time.time_since_epoch() + clock_offset_ - drift);
  // Redis keeps a key through the millisecond in which it expires.
  return std::to_string(std::max<std::int64_t>(reading.count() - 1, 1));
}

void Connection::receive() {
  std::array<char, kReadBytes> buffer;
  for (int turn = 0; turn < kReadsPerTurn && !fault_; ++turn) {
    const std::size_t count = stream_->read(buffer);
    if (count == 0) break;
    progress_at_ = Clock::now();
    reader_.feed({buffer.data(), count});
    while (!fault_ && reader_.next()) {
      const Reply reply = reader_.current();
      if (waiting_.empty()) return reply.is_error() ? reject(reply) : fail("it sent a reply that was not asked for");
      const Waiting waiting = std::move(waiting_.front());
      waiting_.pop_front();
      if (reply.is_error() && waiting.on_error == OnError::kFail) return reject(reply);
      if (waiting.handler) waiting.handler(reply);
    }
    if (reader_.broken()) return fail("it does not speak Redis's protocol");
    if (count < buffer.size()) break;
  }
  if (!stream_->error().empty()) fail(stream_->error());
}

void Connection::transmit() {
  if (fault_ || written_ == output_.size()) return;
  const bool resumed = written_ > 0;
  const std::size_t count = stream_->write(std::string_view(output_).substr(written_));
  if (!stream_->error().empty()) {
    receive();  // A server that hangs up often says why first.
    return fail(stream_->error());
  }
  // Room in a socket that was full shows that the server is taking in a long command.
  if (resumed && count > 0) progress_at_ = Clock::now();
  written_ += count;
  if (written_ == output_.size()) {
    if (output_.size() > kIdleBufferBytes) large_at_ = progress_at_;
    if (output_.capacity() > kIdleBufferBytes && progress_at_ > large_at_ + kLargeBufferLife)
      std::string().swap(output_);
    output_.clear();
    written_ = 0;
  } else if (written_ > output_.size() / 2 && written_ > kIdleBufferBytes) {
    output_.erase(0, written_ - 1);
    written_ = 1;
  }
}

Clock::time_point Connection::deadline() const {
  if (established_ && waiting_.empty()) return Clock::time_point::max();
  const Clock::time_point limit = progress_at_ + transport_.patience;
  return lookup_ ? std::min(limit, lookup_->deadline()) : limit;
}

}  // namespace cachematic::redis
