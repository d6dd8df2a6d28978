import { spawn } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { programPath } from '../test/support/programs.js';
import { atExit, reservePort, scratchFolder } from '../test/support/scratch.js';

/** Relays to a server on loopback, and resolves to its own port. With `tls`, the options of its bind line, it ends TLS. */
export async function launchHaproxy(serverPort: string, tls = ''): Promise<number> {
  const [port, file] = [await reservePort(), join(scratchFolder(), 'haproxy.cfg')];
  const config = `
    defaults
      mode tcp
      timeout connect 5s
      timeout client 1h
      timeout server 1h
    listen relay
      bind 127.0.0.1:${port} ${tls}
      server only 127.0.0.1:${serverPort}\n`;
  writeFileSync(file, config);
  const child = spawn(programPath('haproxy'), ['-db', '-f', file], { stdio: 'ignore' });
  atExit(() => child.kill('SIGKILL'));
  return port;
}
