// A pipeline of commands to one Redis server.
#pragma once

#include <deque>
#include <functional>
#include <optional>
#include <string>

#include "redis/lookup.hpp"
#include "redis/resp.hpp"
#include "redis/stream.hpp"

namespace cachematic::redis {

// The first thing that went wrong. No reply is handled after it, so a handler that runs knows that every earlier
// command of its connection succeeded.
class Fault {
 public:
  void raise(std::string text) {
    if (text_.empty()) text_ = std::move(text);
  }
  explicit operator bool() const { return !text_.empty(); }
  const std::string& text() const { return text_; }

 private:
  std::string text_;
};

// What all connections of a session have in common.
struct Transport {
  const Poller& poller;
  TlsContext tls;
  Clock::duration patience;  // How long a server may be silent while it owes an answer.
};

struct Peer {
  Endpoint endpoint;
  Credentials credentials;
  int database = 0;
  std::string certified_name;  // If empty, the endpoint's host.
  bool sentinel = false;
};

using Handler = std::function<void(const Reply&)>;

// Whether an error reply raises the fault or reaches the handler.
enum class OnError { kFail, kHandle };

// A connection is made once; it is never repaired.
class Connection {
 public:
  Connection(const Transport& transport, Peer peer, Fault& fault);

  // Logged in, on the right database, and with a reading of the server's clock. Send nothing before that.
  bool ready() const { return ready_; }
  bool idle() const { return waiting_.empty(); }
  const Peer& peer() const { return peer_; }
  std::string address() const;  // Of a ready connection, as bytes to compare.
  std::size_t memory() const { return output_.size() + waiting_.size() * sizeof(Waiting); }

  void send(std::string_view command, Handler handler = nullptr, OnError on_error = OnError::kFail);
  void reject(const Reply& error);

  // Connects, reads and calls handlers. `polled_at` is a time before the poller's last look at the sockets.
  void advance(Clock::time_point polled_at);
  void transmit();
  Clock::time_point deadline() const;

  // A reading of the server's clock, in Unix milliseconds, that it will have reached by our `time`.
  std::string server_time(Clock::time_point time) const;
  void read_clock();

 private:
  struct Waiting {
    Handler handler;
    OnError on_error;
  };

  void connect(Clock::time_point polled_at);
  void greet();
  void receive();
  void fail(std::string_view cause);

  const Transport& transport_;
  Peer peer_;
  Fault& fault_;
  std::optional<Lookup> lookup_;
  std::vector<Address> addresses_;
  std::size_t tried_ = 0;
  std::optional<Stream> stream_;
  bool established_ = false;
  bool ready_ = false;
  ReplyReader reader_;
  std::string output_;
  std::size_t written_ = 0;
  std::deque<Waiting> waiting_;
  Clock::time_point progress_at_ = Clock::now();
  Clock::time_point large_at_{};    // When output_ last needed much room.
  Clock::duration clock_offset_{};  // At most the server's clock less ours.
  std::optional<Clock::time_point> clock_read_at_;
};

}  // namespace cachematic::redis
