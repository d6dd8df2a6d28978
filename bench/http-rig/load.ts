import { connect } from 'node:net';

/**
 * Posts on keep-alive connections, one request at a time on each, and resolves to replies a second. It is written on
 * bare sockets, since a client that costs as much as the server would hide the difference between two servers.
 */
export async function postRepeatedly(
  url: string,
  headers: Record<string, string>,
  body: () => string,
  { connections, requests }: { connections: number; requests: number },
) {
  const { hostname, port, pathname } = new URL(url);
  const lines = Object.entries({ host: hostname, 'content-type': 'application/json', ...headers });
  const head = `POST ${pathname} HTTP/1.1\r\n${lines.map(([name, value]) => `${name}: ${value}\r\n`).join('')}`;
  const start = performance.now();
  let replies = 0;
  const client = () =>
    new Promise<void>((resolve, reject) => {
      const socket = connect({ host: hostname, port: Number(port), noDelay: true }).setEncoding('latin1');
      const post = (text = body()) => socket.write(`${head}content-length: ${text.length}\r\n\r\n${text}`);
      let reply = '';
      socket.on('error', reject).on('close', () => resolve());
      socket.on('data', (text) => {
        reply += text;
        if (!reply.endsWith('}')) return;
        if (!reply.includes('"row_count":1')) return void socket.destroy(new Error(reply));
        replies++;
        reply = '';
        if (replies < requests) post();
        else socket.destroy();
      });
      post();
    });
  await Promise.all(Array.from({ length: connections }, client));
  return replies / ((performance.now() - start) / 1000);
}
