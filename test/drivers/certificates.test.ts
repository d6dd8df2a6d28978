import { X509Certificate } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { generatedCertificate } from '../../certs/generated.js';
import { issueServerPair, makeAuthority } from '../../certs/x509.js';
import { openCatalog } from '../../shared/catalog/catalog.js';
import { readConfig } from '../../shared/config/config.js';
import { Vault } from '../../shared/secrets/vault.js';
import { startPostgres, withParts } from '../support/postgres.js';
import { psql, run } from '../support/programs.js';
import { RawLogin } from '../support/raw-login.js';
import { scratchFolder } from '../support/scratch.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';

const postgres = await startPostgres();
const node = await startTenantry(t, { env: { TENANTRY_DATABASE_URL: postgres.url } });
const { url } = await (await node.signUp()).workspace('app', { mode: 'control' });
const folder = scratchFolder();
const [certFile, keyFile, caFile] = ['cert.pem', 'key.pem', 'ca.pem'].map((name) => join(folder, name));
const servedCa = async () => (await node.api.call('GET', '/ca.pem')).text;

async function servedCertificate() {
  const client = await RawLogin.open(url);
  await client.requestTls();
  const certificate = new X509Certificate(client.certificate.raw);
  client.close();
  return certificate;
}

const verifyFull = (hostname: string) =>
  psql(
    withParts(url, { hostname, search: `sslmode=verify-full&sslrootcert=${caFile}&hostaddr=127.0.0.1` }),
    'SELECT 7',
  );

t.test('/ca.pem verifies the generated certificate, also after a restart under another host name', async (t) => {
  writeFileSync(caFile, await servedCa());
  t.equal(readFileSync(join(node.dataDir, 'ca.pem'), 'utf8'), await servedCa());
  for (const host of ['localhost', '127.0.0.1']) t.match(await verifyFull(host), { stdout: '7' }, host);
  t.match(await verifyFull('db.example.test'), { code: 2, stderr: 'does not match host name' });
  t.notMatch(JSON.stringify(await node.catalog('TABLE certificate_authority')), 'PRIVATE KEY');

  await node.stop();
  await node.start({ TENANTRY_PUBLIC_HOST: 'db.example.test' });
  t.match(await verifyFull('db.example.test'), { stdout: '7' });
});

t.test('the generated certificate is renewed a month before it expires', async (t) => {
  const [{ name }] = await node.catalog('SELECT current_database() AS name');
  const catalog = openCatalog({ connectionString: withParts(postgres.url, { pathname: name }) });
  const vault = new Vault(node.env.TENANTRY_MASTER_KEY!);
  const source = await generatedCertificate({ catalog, vault, config: readConfig({}) } as never);
  await catalog.destroy();
  const first = await source.read();
  t.equal(await source.read(), first);
  const { now } = Date;
  Date.now = () => now() + 340 * 86_400_000;
  const renewed = await source.read().finally(() => (Date.now = now));
  t.ok(Date.parse(new X509Certificate(renewed.cert).validTo) > now() + 700 * 86_400_000);
  t.equal(renewed.ca, first.ca);
});

const authority = await makeAuthority();
const own = await issueServerPair(authority, ['first.example.test']);

t.test('a pair that cannot be used stops the start with one sentence', async (t) => {
  await node.stop();
  writeFileSync(certFile, own.cert);
  writeFileSync(keyFile, authority.key);
  const cases = [
    ['', /set both, or neither/],
    [join(folder, 'missing.pem'), /missing\.pem, which cannot be read/],
    [keyFile, /does not belong to the first certificate/],
  ] as const;
  for (const [key, sentence] of cases) {
    const { message } = await node
      .start({ TENANTRY_TLS_CERT: certFile, TENANTRY_TLS_KEY: key })
      .catch((error) => error);
    t.match(message, sentence);
    t.notMatch(message, /\n\s+at /);
  }
});

t.test("the operator's pair is reloaded in every worker, and no connection drops", async (t) => {
  writeFileSync(certFile, `\uFEFF${own.cert}${authority.cert}`.replaceAll('\n', '\r\n'));
  writeFileSync(keyFile, own.key);
  await node.start({ TENANTRY_WORKERS: '2' });
  writeFileSync(caFile, await servedCa());
  t.match(await verifyFull('first.example.test'), { stdout: '7' });
  const client = await RawLogin.logIn(url);

  writeFileSync(certFile, 'half a file');
  await until('the bad file is noticed', () => node.output.includes('cannot reload the certificate'));
  t.equal((await servedCertificate()).subject, 'CN=first.example.test');

  // Channel binding hashes the certificate as its signature does, and Ed25519 names no hash at all.
  const kinds = { rsa: [['rsa:2048', '-sha384'], 'require'], edwards: [['ed25519'], 'prefer'] } as const;
  for (const [name, [key, binding]] of Object.entries(kinds)) {
    await run('openssl', [
      'req',
      '-x509',
      '-nodes',
      '-subj',
      `/CN=${name}`,
      '-keyout',
      keyFile,
      '-out',
      certFile,
      '-newkey',
      ...key,
    ]);
    const isServed = async () => (await servedCertificate()).subject === `CN=${name}`;
    await until('both workers serve it', async () => (await isServed()) && isServed());
    t.match(await psql(`${url}&channel_binding=${binding}`, 'SELECT 7'), { stdout: '7' }, name);
  }
  t.equal(await client.query('SELECT 7'), '7');
  client.close();
});

t.test('/ca.pem completes a chain of leaf and intermediate, or says which root it lacks', async (t) => {
  const issue = async (name: string, issuer: string | undefined, isAuthority: boolean) => {
    const signer = issuer ? ['-CA', `${issuer}.crt`, '-CAkey', `${issuer}.key`] : [];
    const pair = [
      '-newkey',
      'ec',
      '-pkeyopt',
      'ec_paramgen_curve:P-256',
      '-keyout',
      `${name}.key`,
      '-out',
      `${name}.crt`,
    ];
    const subject = ['-subj', `/CN=${name}`, '-addext', `basicConstraints=critical,CA:${isAuthority}`];
    await run('openssl', ['req', '-x509', '-nodes', ...pair, ...subject, ...signer], { cwd: folder });
    return readFileSync(join(folder, `${name}.crt`), 'utf8');
  };
  await issue('root', undefined, true);
  const intermediate = await issue('intermediate', 'root', true);
  const leaf = await issue('leaf.example.test', 'intermediate', false);
  writeFileSync(keyFile, readFileSync(join(folder, 'leaf.example.test.key')));
  writeFileSync(certFile, leaf + intermediate);
  const refusal = await until('it is served', async () => {
    const { status, body } = await node.api.call('GET', '/ca.pem');
    return status === 404 && body;
  });
  t.match(refusal, {
    reason: 'root_certificate_missing',
    issuer: 'CN=root',
    error: /append that to .*TENANTRY_TLS_CERT/,
  });

  await node.stop();
  await node.start({ TENANTRY_WORKERS: '1', NODE_EXTRA_CA_CERTS: join(folder, 'root.crt') });
  writeFileSync(caFile, await servedCa());
  t.match(await verifyFull('leaf.example.test'), { stdout: '7' }, 'a root that the node trusts is added');
});
