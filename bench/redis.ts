/**
 * The Redis proxy at its default settings against HAProxy ending TLS before the same process, in alternating rounds.
 * `npm run bench -- redis [--rounds 5] [--requests 50000] [--clients 50]`
 */
import { dirname, join } from 'node:path';
import { loginName, loginPassword } from '../shared/engines/redis/roles.js';
import { callDirectly, connect, placeOf, workspace } from '../test/engines/redis/support.js';
import { programPath, run } from '../test/support/programs.js';
import { scratchFolder } from '../test/support/scratch.js';
import { startTenantry } from '../test/support/tenantry.js';
import { until } from '../test/support/wait.js';
import { launchHaproxy } from './haproxy.js';
import { alternate, numberFlags, report } from './measure.js';

const options = numberFlags({ rounds: 5, requests: 50_000, clients: 50 });
const folder = scratchFolder();
const [cert, key] = [join(folder, 'server.pem'), join(folder, 'server.pem.key')];
const curve = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes'];
const subject = ['-subj', '/CN=localhost', '-addext', 'subjectAltName=DNS:localhost,IP:127.0.0.1'];
await run('openssl', ['req', '-x509', ...curve, ...subject, '-out', cert, '-keyout', key]);

const passedOn = Object.entries(process.env).filter(([name]) => /^(TENANTRY_|NODE_OPTIONS$)/.test(name));
const node = await startTenantry(undefined, {
  env: { ...Object.fromEntries(passedOn), TENANTRY_TLS_CERT: cert, TENANTRY_TLS_KEY: key },
});
try {
  const account = await node.signUp();
  await workspace(account, 'app');
  await account.deploy('app');
  const { url } = await account.tenant('acme', 'app');
  // It keeps the process, and so its port.
  const keeper = await connect(url);
  const peer = await startHaproxy();
  // A new process is slower until its JavaScript is compiled.
  for (const pipeline of [1, 16]) await rate(url, pipeline);
  for (const [pipeline, atLeast] of [
    [1, 1],
    [16, 0.7],
  ]) {
    const { ours, theirs } = await alternate(options.rounds, {
      theirs: () => rate(peer, pipeline),
      ours: () => rate(url, pipeline),
    });
    const detail = `${Math.round(ours)} and ${Math.round(theirs)} commands a second`;
    report(`GET and SET in pipelines of ${pipeline} ÷ HAProxy`, ours / theirs, { atLeast }, detail);
  }
  keeper.disconnect();
} finally {
  await node.stop();
}

async function startHaproxy() {
  const { name, secret } = await placeOf(node, 'app__acme');
  const [, serverPort] = await callDirectly(node, 'app__acme', 'superuser', 'CONFIG', 'GET', 'port');
  const port = await launchHaproxy(serverPort, `ssl crt ${cert}`);
  const url = `rediss://${loginName(name, 'write')}:${loginPassword(secret, 'write')}@127.0.0.1:${port}`;
  const ping = async () => (await connect(url, { enableReadyCheck: false })).disconnect() ?? true;
  await until('HAProxy answers', ping, 10_000);
  return url;
}

/** Commands a second, over as many SETs as GETs. The program takes a password only as an argument. */
async function rate(url: string, pipeline: number) {
  const { port, username, password } = new URL(url);
  const login = ['-h', '127.0.0.1', '-p', port, '--user', username, '-a', password, '--tls', '--insecure'];
  const requests = options.requests * Math.ceil(pipeline / 3);
  const load = `-t set,get -r 100000 -d 32 -c ${options.clients} -n ${requests} -P ${pipeline} --csv`.split(' ');
  const { stdout, stderr } = await run(join(dirname(programPath('valkey')), 'valkey-benchmark'), [...login, ...load]);
  const rates = [...stdout.matchAll(/^"[GS]ET","([\d.]+)"/gm)].map((found) => Number(found[1]));
  if (rates.length !== 2) throw new Error(`valkey-benchmark failed: ${stdout}${stderr}`);
  return 2 / (1 / rates[0] + 1 / rates[1]);
}
