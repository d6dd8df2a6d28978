/** A statement that calls a stored routine does not show what that writes, so over quota the routine's text decides. */

export interface Routine {
  name: string;
  code: string;
  /** The names that it may call, folded as `name` is. */
  calls: Iterable<string>;
}

/** Strings count too, since they may be run. `FOR UPDATE` only locks, and MySQL's `INSERT(…)` is a function of strings. */
const ADDS_DATA = new RegExp(
  [
    String.raw`(?:insert|replace|merge)\s[\w\s]{0,32}?\binto\s`,
    String.raw`(?:insert|replace)\s+[\w$.\x60]+\s*(?:\(|values?\b|set\s|select\s)`,
    String.raw`(?<!\b(?:for|key)\s{1,64})update\s[^;]{1,1024}?\bset\b`,
    String.raw`create\s+(?:unlogged\s+)?table\s`,
    String.raw`lo_(?:create?|from_bytea|put)\s*\(`,
  ]
    .map((statement) => String.raw`\b${statement}`)
    .join('|'),
  'i',
);

const ESCAPED_SPACE = /\\[nrt]/g;

/** The names of those that add or change rows, or call one that does. */
export function addingRoutines(routines: Routine[]): Set<string> {
  const callers = new Map<string, string[]>();
  for (const { name } of routines) callers.set(name, []);
  for (const { name, calls } of routines) for (const called of calls) callers.get(called)?.push(name);
  const adding = new Set(
    routines.filter(({ code }) => ADDS_DATA.test(code.replace(ESCAPED_SPACE, ' '))).map(({ name }) => name),
  );
  // The loop also visits what it adds.
  for (const name of adding) for (const caller of callers.get(name) ?? []) adding.add(caller);
  return adding;
}
