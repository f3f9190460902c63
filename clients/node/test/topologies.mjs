import { readFileSync } from 'node:fs';
import { control, fixture, servers, sql, sync, waitFor } from './support.mjs';

const { files } = servers;
export const tls = { ca: readFileSync(files.ca), cert: readFileSync(files.cert), key: readFileSync(files.key) };

async function pointServerAt(url) {
  await control('settings', {
    'cachematic.redis_url': url,
    'cachematic.redis_ca_file': files.ca,
    'cachematic.redis_cert_file': files.cert,
    'cachematic.redis_key_file': files.key,
  });
  await waitFor(async () => (await sql('SHOW cachematic.redis_url'))[0]['cachematic.redis_url'] === url);
  await sync();
}

/** A fixture on the Redis that a command of servers.py starts. */
export async function fixtureOn(t, command, options = {}) {
  const url = await control(...command);
  await pointServerAt(url);
  t.after(() => control('close_extra'));
  return { url, ...(await fixture(t, { redis: url, ...(url.startsWith('rediss') && { tls }), ...options })) };
}

export const restoreRedis = () => pointServerAt(servers.redis);
