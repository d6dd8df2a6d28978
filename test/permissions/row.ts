/**
 * A row says who may make one request, and what they get. It is written from the contract, not from the route.
 * The project holds workspaces `shop` and `blog`, and `shop`'s tenants `acme` and `zeta`. `:project` is its id.
 * Every admitted credential makes the request, so choose one that changes nothing, or give `undo`.
 */
export type Row = [request: `${string} /${string}`, who: Who, status: number | number[], more?: More];

/** The least role and the narrowest scope. `login` admits users of any role, and no key; `person` also admin keys. */
export type Who = 'anyone' | 'operator' | 'token' | `${Need} ${Scope}`;
export type Need = 'read' | 'admin' | 'owner' | 'login' | 'person';
export type Scope = 'organization' | 'project' | 'workspace' | 'tenant' | 'any';

export interface More {
  /** It must pass validation where the scope is checked against it or after it. */
  body?: object;
  /** A request that the owner makes after each success. */
  undo?: string;
  /** It cannot be undone, so it is made after all others. */
  last?: true;
  /** Statuses that differ from the rule, by the credential's name in `credentials.ts`. */
  except?: Record<string, number>;
}

export const NO_ID = '00000000-0000-4000-8000-000000000000';
