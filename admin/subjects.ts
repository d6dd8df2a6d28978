import { accounts } from './accounts/index.js';
import { audit } from './audit/index.js';
import { backups } from './backups/index.js';
import { branches } from './branches/index.js';
import { credentials } from './credentials/index.js';
import { dashboard } from './dashboard/index.js';
import { dataApi } from './data-api/index.js';
import { deployments } from './deployments/index.js';
import { allEngines } from './engine.js';
import { webhooks } from './webhooks/index.js';
import './engines/index.js';
import { imports } from './imports/index.js';
import { mcp } from './mcp/index.js';
import { members } from './members/index.js';
import { oauth } from './oauth/index.js';
import { projects } from './projects/index.js';
import { queries } from './queries/index.js';
import { servers } from './servers/index.js';
import { signin } from './signin/index.js';
import type { Subject } from './subject.js';
import { tenants } from './tenants/index.js';
import { transfers } from './transfers/index.js';
import { blueprints, workspaces } from './workspaces/index.js';

const API: Subject[] = [
  servers,
  signin,
  members,
  accounts,
  projects,
  credentials,
  oauth,
  audit,
  workspaces,
  blueprints,
  deployments,
  imports,
  tenants,
  backups,
  transfers,
  branches,
  queries,
  dataApi,
  webhooks,
  ...allEngines().flatMap((engine) => engine.subjects),
];

/** Started in this order and stopped in the reverse. */
export const SUBJECTS: Subject[] = [...API, mcp(API), dashboard];
