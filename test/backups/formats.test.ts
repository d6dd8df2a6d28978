import { randomBytes } from 'node:crypto';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import t from 'tap';
import { decrypt, encrypt } from '../../admin/backup-store/encryption.js';
import { manifestKey } from '../../admin/backup-store/layout.js';
import { readManifest, writeManifest } from '../../admin/backup-store/manifest.js';
import { openStore } from '../../admin/backup-store/store.js';
import { readTarget } from '../../admin/backup-store/target-time.js';
import { readConfig } from '../../shared/config/config.js';
import { randomHex } from '../../shared/secrets/tokens.js';
import { Vault } from '../../shared/secrets/vault.js';
import { scratchFolder } from '../support/scratch.js';

const [HEADER, FRAME, TAG] = [41, 256 << 10, 16];
const vault = new Vault(randomHex(32));
const sealed = (plain: Buffer) => buffer(encrypt(vault, 'name', Readable.from([plain])));
const opened = (bytes: Buffer, name = 'name', by = vault) => buffer(decrypt(by, name, Readable.from([bytes])));

t.test('a sealed file of any size opens to the same bytes', async (t) => {
  for (const size of [0, 1, FRAME - 1, FRAME, FRAME + 1, 2 * FRAME]) {
    const plain = randomBytes(size);
    t.ok((await opened(await sealed(plain))).equals(plain), `${size} bytes`);
  }
});

t.test('a file that was cut, changed, reordered or renamed does not open', async (t) => {
  const good = await sealed(randomBytes(3 * FRAME));
  const header = good.subarray(0, HEADER);
  const [a, b, c] = [0, 1, 2].map((n) => good.subarray(HEADER + n * (FRAME + TAG)).subarray(0, FRAME + TAG));
  const flipped = (at: number) => Buffer.from(good.map((byte, index) => (index === at ? byte ^ 1 : byte)));
  const damaged = {
    empty: Buffer.alloc(0),
    'only the header': header,
    'cut between frames': Buffer.concat([header, a, b]),
    'cut within a frame': good.subarray(0, -100),
    reordered: Buffer.concat([header, b, a, c]),
    lengthened: Buffer.concat([good, c]),
    'another salt': flipped(HEADER - 1),
    'one bit': flipped(FRAME),
  };
  for (const [how, bytes] of Object.entries(damaged)) await t.rejects(opened(bytes), /damaged/, how);
  await t.rejects(opened(good, 'other'), /damaged/);
  await t.rejects(opened(good, 'name', new Vault(randomHex(32))), /another master key/);
});

t.test('a recovery time is read as people write it, and keeps its microseconds', async (t) => {
  const times = {
    '2030-01-31T12:00:00Z': '2030-01-31T12:00:00Z',
    ' 2030-01-31t12:00:00.123456789z\r\n': '2030-01-31T12:00:00.123456Z',
    '2030-01-31 12:00:00.000001+00': '2030-01-31T12:00:00.000001Z',
    '2030-01-31 00:10:00 +0530': '2030-01-30T18:40:00Z',
    '2030-01-31T12:00:00.5-08:00': '2030-01-31T20:00:00.5Z',
    '2030-01-31 12:00:00 UTC': '2030-01-31T12:00:00Z',
    '2030-01-31T12:00Z': '2030-01-31T12:00:00Z',
    '2030-01-31T12:00:00': undefined,
    '2030-01-31': undefined,
    '2030-01-31T25:00:00Z': undefined,
    '1896091200': undefined,
  };
  for (const [given, expected] of Object.entries(times)) t.equal(readTarget(given), expected, given.trim());
});

t.test("a manifest keeps its engine, and one that names none is PostgreSQL's", async (t) => {
  const config = readConfig({ TENANTRY_DATA_DIR: scratchFolder(), TENANTRY_BACKUP_KEEP_FREE_MB: '0' });
  const store = await openStore({ config, vault, homeId: 'home', checkpoint: () => {} });
  const times = { created_at: new Date(), taken_at: new Date() };
  const backup = { id: 'id', kind: 'tenant' as const, owner_id: 'owner', type: 'manual' as const, files: [], ...times };
  const key = manifestKey(backup);
  await store.write(key, Readable.from([Buffer.from(JSON.stringify({ format: 1, ...backup }))]));
  t.strictSame(await readManifest(store, key), { ...backup, engine: 'postgres' });
  await writeManifest(store, { ...backup, engine: 'another' });
  t.strictSame(await readManifest(store, key), { ...backup, engine: 'another' });
});
