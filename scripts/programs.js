/** The programs that running, testing and measuring need. Load this after the build, whose search it uses. */
import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { MONGODB_PACKAGES } from '../dist/shared/engines/mongodb/programs.js';
import { findProgram, MYSQL_PACKAGES } from '../dist/shared/engines/mysql/programs.js';
import { listPrograms, postgresProgram } from '../dist/shared/engines/postgres/programs.js';
import { REDIS_PACKAGES } from '../dist/shared/engines/redis/programs.js';
import { foldersWith, installCommands } from '../dist/shared/programs.js';
import { fail, ROOT, succeeds } from './root.js';

/** Outside the clone, so that the unprivileged user who runs PostgreSQL can reach it. */
const fromConda = (name, version) => ({ spec: `${name}=${version}`, prefix: `/var/tmp/tenantry-ci/${name}${version}` });
/** For one that is too large to be a dependency. */
function fromNpm(file, version) {
  const prefix = `/var/tmp/tenantry-ci/${file}${version}`;
  const flags = ['--global', `--prefix=${prefix}`, '--ignore-scripts', '--omit=optional'];
  return { file, folders: [join(prefix, 'bin')], commands: [['npm', 'install', ...flags, `${file}@${version}`]] };
}
const DEBIAN_PYTHON = '/usr/lib/python3/dist-packages';
/** A program of the same name on PATH may belong to another Python. */
const python = (file) => ({
  file,
  folders: [DEBIAN_PYTHON],
  apt: `python3-${file}`,
  fits: (folder) => folder === DEBIAN_PYTHON,
});
/** From a Debian package that would start a service if it were installed. */
const unpacked = (file, name) => {
  const prefix = `/var/tmp/tenantry-ci/${name}`;
  return { file, folders: [join(prefix, 'usr/bin')], apt: name, unpackTo: prefix };
};
const postgresOf = (major) => ({
  ...postgresProgram(major),
  // Debian has one major only.
  apt: undefined,
  conda: fromConda('postgresql', major),
  fits: (folder) => listPrograms(folder)[0]?.major === major,
});
const redisOf = (version) => ({
  file: 'redis-server',
  conda: fromConda('redis-server', version),
  fits: (folder) =>
    String(spawnSync(join(folder, 'redis-server'), ['--version']).stdout).startsWith(`Redis server v=${version}.`),
});

const PROGRAMS = {
  postgresql: { ...postgresProgram(), fits: (folder) => listPrograms(folder).length > 0 },
  postgresql15: postgresOf(15),
  postgresql18: postgresOf(18),
  node24: {
    file: 'node',
    conda: fromConda('nodejs', 24),
    fits: (folder) => String(spawnSync(join(folder, 'node'), ['--version']).stdout).startsWith('v24.'),
  },
  asyncpg: python('asyncpg'),
  chromium: { file: 'chromium', apt: 'chromium' },
  compose: { file: 'docker-compose', conda: { spec: 'docker-compose', prefix: '/var/tmp/tenantry-ci/docker-compose' } },
  curl: { file: 'curl', apt: 'curl' },
  django: python('django'),
  etcd: unpacked('etcd', 'etcd-server'),
  git: { file: 'git', apt: 'git' },
  haproxy: { file: 'haproxy', folders: ['/usr/sbin'], apt: 'haproxy' },
  httpx: python('httpx'),
  jdbc: { file: 'postgresql.jar', folders: ['/usr/share/java'], apt: 'libpostgresql-jdbc-java' },
  jdk: { file: 'javac', apt: 'default-jdk-headless' },
  // This package has no service to start.
  mariadbd: { file: 'mariadbd', folders: ['/usr/sbin'], apt: 'mariadb-server-core' },
  mariadb: { file: 'mariadb', apt: 'mariadb-client' },
  mariadbJdbc: { file: 'mariadb-java-client.jar', folders: ['/usr/share/java'], apt: 'libmariadb-java' },
  mongodb: {
    file: 'mongod',
    conda: { ...fromConda('mongodb', 8), spec: MONGODB_PACKAGES.spec },
    fits: (folder) => existsSync(join(folder, 'mongodump')),
  },
  mongodb7: {
    file: 'mongod',
    conda: fromConda('mongodb', 7),
    fits: (folder) => String(spawnSync(join(folder, 'mongod'), ['--version']).stdout).includes(' v7.'),
  },
  mongosh: fromNpm('mongosh', 2),
  pymongo: python('pymongo'),
  gridfs: python('gridfs'),
  mysqlclient: { ...python('MySQLdb'), apt: 'python3-mysqldb' },
  pymysql: python('pymysql'),
  redisPy: python('redis'),
  mysql: {
    file: 'mysqld',
    conda: { ...fromConda('mysql', '8.4'), spec: MYSQL_PACKAGES.spec },
    fits: (folder) => findProgram(folder, 'mysqld') && findProgram(folder, 'mysqldump'),
  },
  mypy: python('mypy'),
  openssl: { file: 'openssl', apt: 'openssl' },
  // Its service does not start without a configuration.
  patroni: { file: 'patroni', apt: 'patroni' },
  patroniEtcd: python('etcd'),
  pgbouncer: { file: 'pgbouncer', folders: ['/usr/sbin'], apt: 'pgbouncer' },
  pgvector: {
    file: 'initdb',
    conda: { spec: 'postgresql=18 pgvector', prefix: '/var/tmp/tenantry-ci/pgvector' },
    fits: (folder) => existsSync(join(folder, '../share/extension/vector.control')),
  },
  promtool: unpacked('promtool', 'prometheus'),
  ps: { file: 'ps', apt: 'procps' },
  psycopg: python('psycopg'),
  psycopg2: python('psycopg2'),
  redis7: redisOf('7.0'),
  redis8: redisOf(8),
  pip: python('pip'),
  pytest: python('pytest'),
  pythonBuild: python('build'),
  setuptools: python('setuptools'),
  wheel: python('wheel'),
  ruff: { file: 'ruff', conda: fromConda('ruff', '0.16') },
  seaweedfs: { file: 'weed', conda: { spec: 'seaweedfs', prefix: join(ROOT, '.tools/seaweedfs') } },
  valkey: { file: 'valkey-server', conda: { ...fromConda('valkey', 9), spec: REDIS_PACKAGES.spec } },
  systemd: { file: 'systemd-analyze', apt: 'systemd' },
  tini: { file: 'tini', apt: 'tini' },
  sysbench: { file: 'sysbench', apt: 'sysbench' },
};

const commandsFor = (name) => PROGRAMS[name].commands ?? installCommands(PROGRAMS[name]);
const folderOf = (name) => foldersWith(PROGRAMS[name]).find(PROGRAMS[name].fits ?? Boolean);

function missing(name) {
  const [command] = commandsFor(name);
  return `${name} is missing; ${command ? `run \`${command.join(' ')}\`` : 'install it'}, then try again.`;
}

/** The path of a program. A test gets only those of its tier, since no other is installed for it. */
export function programPath(name) {
  if (process.env.TEST_PROGRAMS?.split(',').includes(name) === false)
    throw new Error(`This test's tier has no ${name}; move the test to one that has (scripts/tiers.js).`);
  const folder = folderOf(name);
  if (!folder) throw new Error(missing(name));
  return join(folder, PROGRAMS[name].file);
}

let _aptIsUpdated = false;

/** Runs a command of `installCommands` with no one to answer questions. */
function runUnattended([program, ...args], { unpackTo }) {
  if (program !== 'sudo') return succeeds(program, [...args, '--quiet']);
  const asRoot = process.getuid() === 0 ? [] : ['sudo', '-n'];
  const [first, ...apt] = [...asRoot, 'env', 'DEBIAN_FRONTEND=noninteractive', 'apt-get', '-qq'];
  _aptIsUpdated ||= succeeds(first, [...apt, 'update']);
  if (!unpackTo) return succeeds(first, [...apt, ...args.slice(1), '--no-install-recommends']);
  const script = 'mkdir -p "$1" && cd "$1" && apt-get -qq download "$2" && dpkg-deb -x ./*.deb . && rm ./*.deb';
  return succeeds('sh', ['-c', script, 'sh', unpackTo, args.at(-1)]);
}

function ensure(name) {
  if (folderOf(name)) return true;
  console.error(`Installing ${name}…`);
  return commandsFor(name).some((command) => runUnattended(command, PROGRAMS[name]) && folderOf(name));
}

/** Installs those that are missing. A test whose program is missing fails, so this says what to do and goes on. */
export function ensurePrograms(names) {
  for (const name of names) if (!ensure(name)) console.error(missing(name));
}

export function ensurePostgres() {
  if (!process.env.TENANTRY_PG_BIN?.trim() && !ensure('postgresql')) fail(missing('postgresql'));
}
