// Finds the primaries behind a URL, and takes each command to the one that holds its key.
#pragma once

#include <memory>
#include <vector>

#include "redis/connection.hpp"

namespace cachematic::redis {

// Writes a command for the server that will run it, whose clock it may quote.
using Composer = std::function<std::string(const Connection&)>;

// A router serves one set of primaries. When the set changes, data may have been lost, so it raises the fault.
class Router {
 public:
  // `attempt` counts sessions, so that each starts with another host of the URL.
  static std::unique_ptr<Router> make(const Url& url, const Transport& transport, Fault& fault, unsigned attempt);

  virtual ~Router() = default;
  Router(const Router&) = delete;
  Router& operator=(const Router&) = delete;

  bool ready() const;
  const std::vector<std::unique_ptr<Connection>>& primaries() const { return primaries_; }

  // The primary that holds a key, as far as is known.
  virtual Connection& owner_of(std::string_view /*key*/) const { return *primaries_.front(); }

  // Whether commands can be redirected, and so overtake each other, and must keep to one slot.
  virtual bool sharded() const { return false; }

  virtual void route(std::string_view key, Composer composer, Handler handler, OnError on_error);
  void send(std::string_view key, std::string command, Handler handler = nullptr, OnError on_error = OnError::kFail);
  void unlink(std::span<const std::string_view> keys);
  // Messages keep their order only if one server takes them all: the one that holds the key of the channel's name.
  void publish(std::string_view channel, std::string_view message, Handler handler = nullptr);

  // Reads the clocks again, and asks one server whether the primaries are still the same.
  virtual void patrol();
  // Asks every server that.
  virtual void verify() {}

  // Whether every command for a primary has been answered.
  virtual bool idle() const;
  virtual void advance(Clock::time_point polled_at);
  virtual void transmit();
  virtual Clock::time_point deadline() const;
  std::size_t memory() const;

 protected:
  Router(const Url& url, const Transport& transport, Fault& fault) : url_(url), transport_(transport), fault_(fault) {}

  void add_primary(Endpoint endpoint, std::string certified_name = "");

  const Url& url_;
  const Transport& transport_;
  Fault& fault_;

 private:
  std::vector<std::unique_ptr<Connection>> primaries_;
};

}  // namespace cachematic::redis
