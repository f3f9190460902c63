// What the invalidator tells the outbox, and the states that it hears back.
#pragma once

#include <chrono>
#include <cstdint>
#include <string>

namespace cachematic::redis {

using Clock = std::chrono::steady_clock;
using Ticket = std::uint64_t;

struct Tls {
  std::string ca_file, cert_file, key_file;
  bool verify = true;

  bool operator==(const Tls&) const = default;
};

// Who asks for the namespace.
struct Owner {
  std::uint64_t system_id = 0;
  std::uint32_t timeline = 0;
  std::uint32_t database = 0;
  std::string instance;  // One data directory on one host: the same across restarts, different for a copy.

  bool operator==(const Owner&) const = default;
};

struct Config {
  std::string url, name_space;
  std::chrono::milliseconds max_staleness{};
  Tls tls;
  Owner owner;

  bool operator==(const Config&) const = default;
};

enum class State { kConnecting, kDown, kFenced, kFlushing, kReady };

}  // namespace cachematic::redis
