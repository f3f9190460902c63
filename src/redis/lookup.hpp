// Finds the addresses of an endpoint without blocking.
#pragma once

#include <sys/socket.h>

#include <set>
#include <string>
#include <vector>

#include "redis/config.hpp"
#include "redis/poller.hpp"
#include "redis/url.hpp"

struct ares_channeldata;
struct ares_addrinfo;

namespace cachematic::redis {

struct Address {
  sockaddr_storage storage{};
  socklen_t size = 0;
};

class Lookup {
 public:
  // `name_servers`, a list of host:port with commas, replaces those of resolv.conf.
  Lookup(const Poller& poller, const Endpoint& endpoint, const char* name_servers = nullptr);
  ~Lookup();
  Lookup(const Lookup&) = delete;
  Lookup& operator=(const Lookup&) = delete;

  void advance();
  Clock::time_point deadline() const;

  bool done() const { return !addresses_.empty() || !error_.empty(); }
  const std::vector<Address>& addresses() const { return addresses_; }
  const std::string& error() const { return error_; }

 private:
  bool take_literal(const Endpoint& endpoint);
  void add(const void* address, std::size_t size);
  static void on_socket(void* self, int socket, int readable, int writable) noexcept;
  static void on_answer(void* self, int status, int timeouts, ares_addrinfo* answer) noexcept;

  const Poller& poller_;
  ares_channeldata* channel_ = nullptr;
  std::set<int> sockets_;
  bool signalled_ = false;
  std::vector<Address> addresses_;
  std::string error_;
};

}  // namespace cachematic::redis
