/** Finds the programs that running and testing need, and installs those that are missing where it may. */
import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { fail, ROOT, succeeds } from './root.js';

const onPath = (name) => (process.env.PATH ?? '').split(delimiter).some((folder) => existsSync(join(folder, name)));
const works = (program, ...args) => spawnSync(program, args, { stdio: 'ignore' }).status === 0;
const hasPythonModule = (name) =>
  existsSync(`/usr/lib/python3/dist-packages/${name}`) || works('/usr/bin/python3', '-c', `import ${name}`);
const isRoot = process.getuid?.() === 0;

function installWithApt(packages) {
  if (!onPath('apt-get') || !(isRoot || works('sudo', '-n', 'true'))) return false;
  const [program, ...prefix] = [
    ...(isRoot ? [] : ['sudo', '-n']),
    'env',
    'DEBIAN_FRONTEND=noninteractive',
    'apt-get',
    '-qq',
  ];
  succeeds(program, [...prefix, 'update']);
  return succeeds(program, [...prefix, 'install', '-y', '--no-install-recommends', ...packages]);
}

function installWithMicromamba(prefix, spec) {
  return (
    onPath('micromamba') && succeeds('micromamba', ['create', '-y', '-q', '-p', prefix, '-c', 'conda-forge', spec])
  );
}

/** Call it after the build, whose search for PostgreSQL it uses. */
export async function ensurePostgres(pgBin = process.env.TENANTRY_PG_BIN?.trim()) {
  const { installCommand, listPrograms, OWN_POSTGRES_PREFIX } = await import(
    '../dist/admin/engines/postgres/servers/programs.js'
  );
  const found = () => listPrograms(undefined).length > 0;
  if (pgBin || found()) return;
  console.error('PostgreSQL 15 to 18 was not found; trying to install it…');
  if (installWithApt(['postgresql']) && found()) return;
  if (installWithMicromamba(OWN_POSTGRES_PREFIX, 'postgresql=18') && found()) return;
  fail(`PostgreSQL could not be installed for you; run \`${installCommand()}\`, then try again.`);
}

/** Outside the clone, so that the unprivileged user who runs PostgreSQL can reach it. */
export function testPostgresFolder(major) {
  return `/var/tmp/tenantry-ci/postgresql${major}/bin`;
}

/** Some tests need the oldest and the newest supported PostgreSQL side by side. */
export async function ensurePostgresMajors() {
  const { listPrograms } = await import('../dist/admin/engines/postgres/servers/programs.js');
  for (const major of [15, 18]) {
    const folder = testPostgresFolder(major);
    if (existsSync(join(folder, 'initdb')) || listPrograms(undefined).some((found) => found.major === major)) continue;
    console.error(`Installing PostgreSQL ${major}…`);
    if (!installWithMicromamba(dirname(folder), `postgresql=${major}`))
      console.error(`Some tests will fail until PostgreSQL ${major} is installed.`);
  }
}

const DEBIAN_PACKAGES = {
  chromium: () => onPath('chromium') || onPath('chromium-browser') || onPath('google-chrome'),
  'python3-psycopg': () => hasPythonModule('psycopg'),
  'python3-django': () => hasPythonModule('django'),
  'python3-asyncpg': () => hasPythonModule('asyncpg'),
  'python3-psycopg2': () => hasPythonModule('psycopg2'),
  'default-jdk-headless': () => onPath('javac'),
  'libpostgresql-jdbc-java': () => existsSync('/usr/share/java/postgresql.jar'),
  openssl: () => onPath('openssl'),
  procps: () => onPath('ps'),
  git: () => onPath('git'),
  curl: () => onPath('curl'),
  pgbouncer: () => onPath('pgbouncer') || existsSync('/usr/sbin/pgbouncer'),
};

/** A test whose program is missing fails, so this only says what to do and goes on. */
function ensureDebianPackages(names) {
  const missing = names.filter((name) => !DEBIAN_PACKAGES[name]());
  if (missing.length === 0) return;
  console.error(`Installing ${missing.join(', ')}…`);
  if (!installWithApt(missing))
    console.error(`Some tests will fail until you run: sudo apt-get install ${missing.join(' ')}`);
}

export function ensureBenchPrograms() {
  ensureDebianPackages(['pgbouncer', 'procps']);
}

export function ensureTestPrograms() {
  ensureDebianPackages(Object.keys(DEBIAN_PACKAGES).filter((name) => name !== 'pgbouncer'));
  const seaweed = join(ROOT, '.tools/seaweedfs');
  if (onPath('weed') || existsSync(join(seaweed, 'bin/weed'))) return;
  console.error('Installing SeaweedFS, the S3 server for the backup tests…');
  if (installWithMicromamba(seaweed, 'seaweedfs')) return;
  console.error(`The S3 test will fail until you run: micromamba create -y -p ${seaweed} -c conda-forge seaweedfs`);
}
