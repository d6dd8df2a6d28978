import type { Grant } from '../shared/access.js';
import type { ChangeFeed } from '../shared/catalog/changes.js';
import { SQLSTATE } from '../shared/engines/postgres/sqlstate.js';
import { WireError } from '../shared/errors.js';
import type { Gateway } from '../shared/gateway.js';
import type { Admissible } from './clients/clients.js';
import { PipeEnd } from './pipe.js';
import type { ProxyProcess } from './process.js';
import { refusal, type Visitor } from './routing/admission.js';
import type { Entries } from './routing/directory.js';

const NOTHING = Buffer.alloc(0);

export function createGateway({ directory, clients }: ProxyProcess, changes: ChangeFeed): Gateway {
  const caughtUp = shareCalls(() => changes.caughtUp());
  return {
    async connect({ projectId, database, grant, streaming }) {
      if (!mayLag(grant)) await caughtUp();
      let verdict = judge({ grant }, directory.peek(projectId, database));
      if (verdict instanceof WireError) verdict = judge({ grant }, await directory.read(projectId, database));
      if (verdict instanceof WireError) throw verdict;
      const [near, far] = PipeEnd.pair();
      const connection = { stream: far, unread: NOTHING, parameters: new Map(), streaming };
      const { relayed, route } = await clients.enter(verdict, () => connection);
      return {
        stream: near,
        settings: () => route.current.settings,
        cancel: () => void relayed.cancel(),
        isAsNewFor(next): boolean {
          if (!relayed.asNew || next.role !== grant.role || !mayLag(next)) return false;
          const now = judge({ grant: next }, directory.peek(projectId, database));
          return !(now instanceof WireError) && now.destination.target.routeId === route.current.id;
        },
      };
    },
  };
}

/** Any other caller may have changed the route a moment ago, and must see its own change. */
function mayLag({ scope }: Grant): boolean {
  return scope.type === 'data-token';
}

function judge(visitor: Visitor, [project, destination]: Entries): Admissible | WireError {
  if (!project || !destination) return new WireError(SQLSTATE.invalidPassword, 'the database does not exist');
  return refusal(visitor, project, destination) ?? { visitor, project, destination };
}

/** Runs `work` one call at a time. Callers who arrive during a call all share the next. */
function shareCalls(work: () => Promise<void>): () => Promise<void> {
  let running = Promise.resolve();
  let next: Promise<void> | undefined;
  return () => {
    next ??= running.then(() => {
      next = undefined;
      running = work();
      return running;
    });
    return next;
  };
}
