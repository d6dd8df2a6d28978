import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';
import { reservePort } from '../support/scratch.js';

/** A loopback port that leads to another, and whose connections can be cut. */
export async function layCable(toPort: number) {
  const sockets = new Set<Socket>();
  const server = createServer({ noDelay: true }, (near) => {
    const far = connect({ port: toPort, host: '127.0.0.1', noDelay: true });
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      sockets.add(from.unref());
      from.on('error', () => to.destroy()).on('close', () => sockets.delete(from));
      from.pipe(to);
    }
  });
  const port = await reservePort();
  await once(server.listen(port, '127.0.0.1').unref(), 'listening');
  return {
    port,
    cut() {
      for (const socket of sockets) socket.destroy();
    },
  };
}
