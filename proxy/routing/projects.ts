import { cidrMatcher } from '../../shared/addresses.js';
import type { CatalogPool } from '../../shared/catalog/catalog.js';
import type { Project } from '../../shared/catalog/tables/accounts.js';
import type { CacheSource } from './following-cache.js';

export type Port = 'pooled' | 'direct';

/** What a login needs to know of the project that its user name stands for. */
export interface ProjectEntry {
  id: string;
  /** The salt of all the organization's proxy passwords. */
  salt: Buffer;
  admits(address: string, port: Port): boolean;
}

type Row = Pick<Project, 'id' | 'network_mode' | 'allowed_cidrs'> & { scram_salt: Buffer };

const QUERY = `
  SELECT p.id, p.network_mode, p.allowed_cidrs, o.scram_salt
  FROM projects p JOIN organizations o ON o.id = p.organization_id
  WHERE p.id = ANY ($1) AND p.status NOT IN ('deleting', 'deleted')`;

export function projectSource(catalog: CatalogPool): CacheSource<ProjectEntry> {
  return {
    load: async (ids) => new Map((await catalog.query<Row>(QUERY, [ids])).rows.map((row) => [row.id, toEntry(row)])),
    dependencies: (project) => [`project:${project.id}`],
  };
}

function toEntry({ id, network_mode: mode, allowed_cidrs: cidrs, scram_salt: salt }: Row): ProjectEntry {
  const listed = cidrMatcher(cidrs);
  return {
    id,
    salt,
    admits: (address, port) =>
      mode === 'public_all' || (mode === 'public_runtime' && port === 'pooled') || listed(address),
  };
}
