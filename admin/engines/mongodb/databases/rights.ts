/** What each login may do. Every right is on its own database alone, and none may be passed on. */
import type { Document } from 'mongodb';
import { type Login, loginName } from '../../../../shared/engines/mongodb/roles.js';

/** Each role has all that the one before it has. The first builds on the server's own. */
const RIGHTS: Record<Login, { inherits: string; actions: string[] }> = {
  read: { inherits: 'read', actions: ['indexStats'] },
  write: { inherits: loginName('read'), actions: ['insert', 'update', 'remove'] },
  owner: {
    inherits: loginName('write'),
    actions: [
      'bypassDocumentValidation',
      'collMod',
      'convertToCapped',
      'createCollection',
      'createIndex',
      'dropCollection',
      'dropDatabase',
      'dropIndex',
      'renameCollectionSameDB',
    ],
  },
};

export function createRole(databaseName: string, login: Login): Document {
  const { inherits, actions } = RIGHTS[login];
  const privileges = [{ resource: { db: databaseName, collection: '' }, actions }];
  return { createRole: loginName(login), privileges, roles: [inherits] };
}

/**
 * mongodump reads a time series as its buckets, and mongorestore writes it so. Only a role of `admin` may have a right
 * on those. All logins have the first of these, and the owner both.
 */
export function bucketsRoles(databaseName: string): [find: string, insert: string] {
  return [`td_buckets_${databaseName}`, `td_restore_${databaseName}`];
}

export function createBucketsRoles(databaseName: string): Document[] {
  const resource = { db: databaseName, system_buckets: '' };
  const [find, insert] = bucketsRoles(databaseName);
  return [
    { createRole: find, privileges: [{ resource, actions: ['find'] }], roles: [] },
    { createRole: insert, privileges: [{ resource, actions: ['insert'] }], roles: [] },
  ];
}

export function rolesOf(databaseName: string, login: Login): Document[] {
  const onBuckets = bucketsRoles(databaseName).slice(0, login === 'owner' ? 2 : 1);
  return [{ db: databaseName, role: loginName(login) }, ...onBuckets.map((role) => ({ db: 'admin', role }))];
}

/** It has its effect on connections that are logged in already. */
export function setRole(databaseName: string, login: Login, granted: boolean): Document {
  return { updateUser: loginName(login), roles: granted ? rolesOf(databaseName, login) : [] };
}
