import type { Gateway } from '../shared/gateway.js';
import type { Runtime } from '../shared/runtime.js';

/** What routes, jobs and sweeps work with. A job gets a copy whose catalog and connections fail once it must stop. */
export interface Services extends Runtime {
  gateway: Gateway;
  operatorToken: string;
  /** Throws if what the operator has given is not enough to verify the certificate. */
  caPem(): string;
  /** Aborted when this node stops, and in a job also when the node has lost its right to run jobs. */
  signal: AbortSignal;
  /** Throws once the work must stop. Call it before a step that goes through neither the catalog nor `servers/`. */
  checkpoint(): void;
  /** The `application_name` for connections made for this work, by which another node ends them on taking over. */
  applicationName: string;
}

/** Makes a getter for state that a subject keeps once per node, such as a cache. */
export function nodeState<State>(create: (services: Services) => State): (services: Services) => State {
  const states = new WeakMap<object, State>();
  return (services) => {
    // Every copy of a node's services shares its change feed.
    if (!states.has(services.changes)) states.set(services.changes, create(services));
    return states.get(services.changes) as State;
  };
}
