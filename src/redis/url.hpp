// The value of cachematic.redis_url.
#pragma once

#include <cstdint>
#include <optional>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

namespace cachematic::redis {

// A host and port or, with port 0, the path of a Unix socket.
struct Endpoint {
  std::string host;
  std::uint16_t port = 0;

  std::string text() const;
  bool operator==(const Endpoint&) const = default;
};

struct Credentials {
  std::string user, password;
};

enum class Topology { kSingle, kCluster, kSentinel };

struct Url {
  Topology topology = Topology::kSingle;
  bool tls = false;
  std::vector<Endpoint> endpoints;
  Credentials credentials, sentinel_credentials;
  std::string service;
  int database = 0;
};

// The message quotes no part of the URL, since in a malformed one any part may be the password.
struct BadUrl : std::runtime_error {
  using std::runtime_error::runtime_error;
};

// Throws BadUrl.
Url parse_url(std::string_view url);

// Nothing if the URL is fine, or else a sentence that names the fault and never holds the password.
std::optional<std::string> url_problem(std::string_view url);

}  // namespace cachematic::redis
