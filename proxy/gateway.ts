import type { Grant } from '../shared/access.js';
import type { ChangeFeed } from '../shared/catalog/changes.js';
import { Refusal } from '../shared/errors.js';
import type { Gateway, GatewayRequest } from '../shared/gateway.js';
import type { Admissible } from './clients/clients.js';
import type { ProxyProcess } from './process.js';
import { type AuthenticatedClient, refusal } from './routing/admission.js';
import type { Entries } from './routing/directory.js';
import { PipeEnd } from './sockets/pipe.js';

export function createGateway(proxy: ProxyProcess, changes: ChangeFeed): Gateway {
  const { directory, clients } = proxy;
  const caughtUp = shareCalls(() => changes.caughtUp());
  async function admit({ projectId, database, grant }: GatewayRequest): Promise<Admissible | Refusal> {
    if (!mayLag(grant)) await caughtUp();
    const verdict = judge({ grant }, directory.peek(projectId, database));
    return verdict instanceof Refusal ? judge({ grant }, await directory.read(projectId, database)) : verdict;
  }
  return {
    async engineOf(request) {
      const verdict = await admit(request);
      return verdict instanceof Refusal ? undefined : verdict.destination.route?.database.server.engine;
    },
    async connect(request) {
      const { projectId, database, grant, streaming } = request;
      const verdict = await admit(request);
      if (verdict instanceof Refusal) throw verdict;
      const [near, far] = PipeEnd.pair();
      const { session, route } = await clients.enter(verdict, far, (login) =>
        proxy.protocolOf(login.route.current.database.server).startSession({ ...login, streaming }),
      );
      return {
        stream: near,
        settings: () => route.current.settings,
        cancel: () => void session.cancel(),
        isAsNewFor(next): boolean {
          if (!session.asNew || next.role !== grant.role || !mayLag(next)) return false;
          const now = judge({ grant: next }, directory.peek(projectId, database));
          return !(now instanceof Refusal) && now.destination.target.routeId === route.current.id;
        },
      };
    },
  };
}

/** Any other caller may have changed the route a moment ago, and must see its own change. */
function mayLag({ scope }: Grant): boolean {
  return scope.type === 'data-token';
}

function judge(who: AuthenticatedClient, [project, destination]: Entries): Admissible | Refusal {
  if (!project || !destination) return new Refusal('bad-password', 'the database does not exist');
  return refusal(who, project, destination) ?? { who, project, destination };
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
