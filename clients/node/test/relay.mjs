// A TCP relay in front of the test's Redis, which counts round trips and can hold answers back.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { servers } from './support.mjs';

export async function relay(t) {
  const target = new URL(servers.redis);
  const links = [];
  const server = createServer({ noDelay: true }, (near) => {
    const far = connect({ port: Number(target.port), host: target.hostname, noDelay: true });
    const link = {
      sent: [],
      held: undefined,
      hold: () => (link.held = []),
      letGo(filter = (data) => data) {
        for (const data of link.held) near.write(filter(data));
        link.held = undefined;
      },
      holds: (text) => link.held.some((data) => data.includes(text)),
      cut: () => (near.destroy(), far.destroy()),
    };
    near.on('data', (data) => (link.sent.push(data.toString()), far.write(data)));
    far.on('data', (data) => (link.held ? link.held.push(data) : near.write(data)));
    for (const socket of [near, far]) socket.on('error', link.cut).on('close', link.cut).unref();
    links.push(link);
  });
  await once(server.listen(0, '127.0.0.1').unref(), 'listening');
  t.after(() => server.close());
  const subscribes = (link) => link.sent.some((text) => text.includes('subscribe'));
  return {
    url: `redis://127.0.0.1:${server.address().port}`,
    commands: () => links.findLast((link) => !subscribes(link)),
    subscriber: () => links.findLast(subscribes),
  };
}
