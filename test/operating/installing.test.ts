/** No Docker engine or service manager runs here, so each file is checked by its own tool, and its commands are run. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { makeClusterFolder, openClusterHost } from '../../admin/servers/cluster-host.js';
import { readConfig } from '../../shared/config/config.js';
import { npmEnv } from '../support/checkout.js';
import { programPath, psql, ROOT, run } from '../support/programs.js';
import { atExit, postmastersIn, scratchFolder } from '../support/scratch.js';
import { prepareTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';

const read = (path: string) => readFileSync(join(ROOT, path), 'utf8');
const valuesOf = (text: string, prefix: string) =>
  text.split('\n').flatMap((line) => (line.startsWith(prefix) ? line.slice(prefix.length) : []));
const dockerfile = read('Dockerfile').replaceAll('\\\n', '');
const unit = read('deploy/tenantry.service');

const root = scratchFolder({ onDisk: true });
const [app, bin, data] = ['app', 'bin', 'data'].map((name) => join(root, name));
const host = await openClusterHost(readConfig({ TENANTRY_DATA_DIR: root }), 'installing');
const { env: settings } = await prepareTenantry();
const ports = Object.fromEntries(Object.entries(settings).filter(([name]) => name.endsWith('_PORT')));
const PATH = `${bin}:${dirname(process.execPath)}:/usr/bin:/bin`;

/** As a plain user, with nothing else in its environment. Its folder, address and ports are the test's. */
async function start([program, ...args]: string[], assignments: string[]) {
  const given = assignments.map((pair) =>
    pair.replace(/\/data$|\/var\/lib\/tenantry$/, data).replace('0.0.0.0', '127.0.0.1'),
  );
  const env = { PATH, TENANTRY_ADMIN_TLS: 'on', ...ports, ...Object.fromEntries(given.map((pair) => pair.split('='))) };
  const child = spawn(program, args, { ...host.user, cwd: '/', env });
  atExit(() => child.kill('SIGKILL'));
  let output = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (output += text));
  await until('it is ready, or has ended', () => output.includes('Tenantry is ready') || child.exitCode !== null);
  if (child.exitCode !== null) throw new Error(output);
  return { output, stop: () => child.kill('SIGTERM') && once(child, 'exit') };
}

t.test('systemd accepts the unit', async (t) => {
  const verdict = await run(programPath('systemd'), ['verify', join(ROOT, 'deploy/tenantry.service')]);
  t.equal(verdict.code, 0);
  t.notMatch(verdict.stdout + verdict.stderr, /tenantry/);
  t.same(valuesOf(unit, 'User='), ['tenantry']);
});

t.test("Compose accepts its file, which publishes the image's ports on loopback and keeps its volume", async (t) => {
  const { stdout } = await run(programPath('compose'), ['-f', join(ROOT, 'compose.yaml'), 'config', '--format=json']);
  const { ports, volumes } = JSON.parse(stdout).services.tenantry;
  t.same(
    ports.map(({ host_ip, target }) => `${host_ip}:${target}`),
    valuesOf(dockerfile, 'EXPOSE ')[0]
      .split(' ')
      .map((port) => `127.0.0.1:${port}`),
  );
  t.same(
    volumes.map(({ target }) => target),
    valuesOf(dockerfile, 'VOLUME '),
  );
  t.same(valuesOf(dockerfile, 'USER '), ['node']);
});

t.test("the image's steps build what its command, and then the unit's, run as a plain user", async (t) => {
  for (const name of valuesOf(read('.dockerignore'), '!')) {
    const filter = (path: string) => !path.endsWith('.generated.ts');
    cpSync(join(ROOT, name), join(app, name), { recursive: true, filter });
  }
  for (const step of valuesOf(dockerfile, 'RUN npm ')) {
    const { code, stderr } = await run('sh', ['-c', `npm ${step}`], { cwd: app, env: npmEnv() });
    t.equal(code, 0, `npm ${step}`, { stderr });
  }
  mkdirSync(bin);
  symlinkSync(join(app, 'bin/tenantry.js'), join(bin, 'tenantry'));
  symlinkSync(programPath('tini'), join(bin, 'tini'));
  await makeClusterFolder(host, data);

  const command = ['ENTRYPOINT ', 'CMD '].flatMap((word) => JSON.parse(valuesOf(dockerfile, word)[0]));
  const container = await start([...command, '--demo'], valuesOf(dockerfile, 'ENV ')[0].split(' '));
  const [, url] = /psql '(.*)'/.exec(container.output)!;
  const check = valuesOf(dockerfile, 'HEALTHCHECK ')[0].split(' CMD ')[1];
  const isHealthy = async () => (await run('sh', ['-c', check], { env: ports })).code === 0;
  t.ok(await isHealthy());
  t.same(await container.stop(), [0, null]);
  t.same([await isHealthy(), postmastersIn(data)], [false, []]);

  const service = await start(valuesOf(unit, 'ExecStart=')[0].split(' '), valuesOf(unit, 'Environment='));
  t.equal((await psql(url, 'SELECT count(*) FROM products')).stdout, '3');
  t.same(await service.stop(), [0, null]);
});
