/** Makes the ioredis connections that a URL describes. */
import { isIP } from 'node:net';
import type { ConnectionOptions } from 'node:tls';
import { Cluster, Redis, type RedisOptions } from 'ioredis';
import { ignore } from '../timers';
import { slotOf } from './slots';
import { parseRedisUrl, type RedisUrl } from './url';

function backOff(attempt: number): number {
  return Math.min(50 * 2 ** attempt, 2000) * (0.5 + Math.random() / 2);
}

export class Connector {
  private readonly url: RedisUrl;
  private cluster: Cluster | undefined;

  constructor(
    url: string,
    private readonly tls: ConnectionOptions | undefined,
    private readonly timeoutMs: number,
  ) {
    this.url = parseRedisUrl(url);
    if (tls && !this.url.tls) throw new TypeError('the tls option needs a Redis URL that starts with rediss');
  }

  get clustered(): boolean {
    return this.url.topology === 'cluster';
  }

  /** The connection for commands, which reconnects by itself. */
  commands(): Redis | Cluster {
    if (!this.clustered) return new Redis({ ...this.common(), ...this.place(), retryStrategy: backOff });
    return (this.cluster = new Cluster(this.url.endpoints, {
      redisOptions: this.common(),
      clusterRetryStrategy: backOff,
      // One failed shard must not keep the others from being used.
      enableReadyCheck: false,
      maxRedirections: 5,
      retryDelayOnTryAgain: 5,
      slotsRefreshInterval: 5000,
      // A certificate is checked against the name, not against the address that it resolves to.
      dnsLookup: (name, callback) => callback(null, name),
    }));
  }

  /** A connection for the channel, if there is a server to ask. It stays closed once it is lost. */
  subscriber(channel: string): Redis | undefined {
    const options = { ...this.common(), autoResubscribe: false, retryStrategy: null, sentinelRetryStrategy: ignore };
    if (!this.cluster) return new Redis({ ...this.place(), ...options }).on('error', ignore);
    const [, host, port] = /^(.*):(\d+)$/.exec(this.shardOf(slotOf(channel))) ?? [];
    return host === undefined ? undefined : new Redis({ host, port: Number(port), ...options }).on('error', ignore);
  }

  /** The address of the primary that holds a slot, as far as it is known. */
  shardOf(slot: number): string {
    return this.cluster?.slots[slot]?.[0] ?? '';
  }

  private common(): RedisOptions {
    const { username, password, tls, topology, endpoints } = this.url;
    const host = endpoints[0]?.host ?? '';
    const servername = topology === 'single' && !isIP(host) ? { servername: host } : {};
    return {
      username,
      password,
      tls: tls ? { ...servername, ...this.tls } : undefined,
      // A command whose caller has given up must not pile up behind a dead server, or be sent twice.
      maxRetriesPerRequest: 0,
      autoResendUnfulfilledCommands: false,
      connectTimeout: Math.max(this.timeoutMs, 5000),
      disconnectTimeout: 100,
      // For Sentinel, the check confirms that the server is still a primary.
      enableReadyCheck: topology === 'sentinel',
    };
  }

  private place(): RedisOptions {
    const { topology, endpoints, socket, db, service, tls, sentinelUsername, sentinelPassword } = this.url;
    if (topology === 'single') return { ...endpoints[0], path: socket, db };
    return {
      sentinels: endpoints.map((endpoint) => ({ ...endpoint })),
      name: service,
      db,
      sentinelUsername,
      sentinelPassword,
      enableTLSForSentinelMode: tls,
      sentinelTLS: tls ? { ...this.tls } : undefined,
      sentinelRetryStrategy: backOff,
      sentinelCommandTimeout: Math.max(this.timeoutMs, 1000),
      failoverDetector: true,
    };
  }
}
