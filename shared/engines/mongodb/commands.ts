/** The commands that a client may send. What a pipeline or an option needs beyond this is found when it is read. */
import type { Need } from '../../access.js';

export interface CommandRule {
  need: Need;
  /** What its first field names. A namespace is `database.collection`. */
  names?: 'collection' | 'namespace';
  /** Drivers send it to `admin`. */
  onAdmin?: true;
  addsData?: true;
  /** The fields that may come as document sequences. */
  sequences?: string[];
}

const GENERAL: CommandRule = { need: 'read', onAdmin: true };
const READ: CommandRule = { need: 'read', names: 'collection' };
const WRITE: CommandRule = { need: 'write', names: 'collection', addsData: true };
const DDL: CommandRule = { need: 'ddl', names: 'collection' };

/** Those that reach beyond a database, and are refused as such. Any other name is unknown. */
const SERVER_WIDE = `
  applyOps appendOplogNote autoCompact compact connPoolStats createRole createUser currentOp dbHash dropAllRolesFromDatabase
  dropAllUsersFromDatabase dropConnections dropDatabase dropRole dropUser enableSharding fsync fsyncUnlock
  getClusterParameter getCmdLineOpts getDefaultRWConcern getDiagnosticData getLog getParameter getShardMap
  grantPrivilegesToRole grantRolesToRole grantRolesToUser hostInfo invalidateUserCache killAllSessions
  killAllSessionsByPattern killOp listCommands listShards lockInfo logout logRotate planCacheClear prepareTransaction profile
  reIndex replSetFreeze replSetGetConfig replSetGetStatus replSetInitiate replSetReconfig replSetResizeOplog replSetStepDown
  revokePrivilegesFromRole revokeRolesFromRole revokeRolesFromUser rolesInfo rotateCertificates serverStatus
  setClusterParameter setDefaultRWConcern setFeatureCompatibilityVersion setParameter setQuerySettings
  setUserWriteBlockMode shardCollection shutdown top updateRole updateUser usersInfo`;

function all(names: string, rule: CommandRule): [string, CommandRule][] {
  return names
    .trim()
    .split(/\s+/)
    .map((name) => [name, rule]);
}

export const COMMANDS: ReadonlyMap<string, CommandRule> = new Map([
  ...all('hello isMaster ismaster ping buildInfo buildinfo connectionStatus whatsmyuri listDatabases', GENERAL),
  ...all('startSession refreshSessions endSessions killSessions commitTransaction abortTransaction', GENERAL),
  ...all('find aggregate count distinct mapReduce mapreduce listIndexes collStats collstats killCursors', READ),
  ...all('getMore explain listCollections dbStats dbstats', { need: 'read' }),
  ...all('dataSize datasize', { need: 'read', names: 'namespace' }),
  ['insert', { ...WRITE, sequences: ['documents'] }],
  ['update', { ...WRITE, sequences: ['updates'] }],
  ['delete', { need: 'write', names: 'collection', sequences: ['deletes'] }],
  ...all('findAndModify findandmodify', WRITE),
  ['bulkWrite', { need: 'write', onAdmin: true, addsData: true, sequences: ['ops', 'nsInfo'] }],
  ...all('create createIndexes convertToCapped', { ...DDL, addsData: true }),
  ...all('collMod drop dropIndexes deleteIndexes validate', DDL),
  ['renameCollection', { need: 'ddl', names: 'namespace', onAdmin: true }],
  ...all(SERVER_WIDE, { need: 'server' }),
]);
