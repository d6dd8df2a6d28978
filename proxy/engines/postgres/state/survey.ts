import { addingRoutines } from '../../../routing/adding-routines.js';
import type { Row } from '../backend/backend.js';
import { isHarmlessCall, type Sql } from '../sql/sql.js';
import { callsOfCode, Effects, effectsOfCode } from './effects.js';
import { foldName } from './settings.js';

/** set_config, nextval, setval, setseed and the session-level advisory locks, as they stand in stored expressions. */
const STATEFUL_BUILTINS = `':funcid (2078|1574|1576|1765|1599|288[0-9]|289[0-2]) '`;
const hex = (text: string): string => `encode(convert_to(${text}, 'UTF8'), 'hex')`;
const NOT_OURS = "IS DISTINCT FROM to_regnamespace('_tenantry')";
/** Volatile, but they keep nothing that another client could find. */
const STATELESS = `'^(random|clock_timestamp|gen_random_(uuid|bytes)|uuidv[47]|uuid_generate_v[14](mc)?)$'`;
const HARMLESS_IN_CODE = new Set(['if', 'elsif', 'while', 'return', 'pg_notify']);
const MAY_DRAW = /\b(insert|default)\b/i;

/**
 * A text that changes with any lasting routine, type or column, and with any trigger, rule, policy, default or
 * constraint. It starts with the number of catalog rows that it covers.
 */
export const FINGERPRINT_SQL = `
  WITH temp AS (SELECT oid FROM pg_catalog.pg_class WHERE oid >= 16384 AND relpersistence = 't')
  SELECT pg_catalog.concat(pg_catalog.count(*), ' ', pg_catalog.sum(pg_catalog.hashtext(xmin::text))) FROM (
    SELECT xmin FROM pg_catalog.pg_proc WHERE oid >= 16384
    UNION ALL SELECT xmin FROM pg_catalog.pg_type WHERE oid >= 16384 AND typrelid = 0 AND typelem = 0
    UNION ALL SELECT xmin FROM pg_catalog.pg_attribute
    WHERE attrelid >= 16384 AND attnum > 0 AND attrelid NOT IN (TABLE temp)
    UNION ALL SELECT xmin FROM pg_catalog.pg_depend
    WHERE refclassid = 1259 AND refobjid >= 16384 AND refobjid NOT IN (TABLE temp)
  ) AS versions`;

/** Whether reading or writing rows may set off something whose effects the bodies of routines do not show. */
const OBSCURE_SQL = `
  EXISTS (
    SELECT FROM (
      SELECT ev_action::text FROM pg_rewrite WHERE oid >= 16384
      UNION ALL SELECT concat(polqual, polwithcheck) FROM pg_policy
      UNION ALL SELECT replace(adbin::text, ':funcid 1574 ', '') FROM pg_attrdef
      UNION ALL SELECT conbin::text FROM pg_constraint WHERE oid >= 16384
      UNION ALL SELECT tgqual::text FROM pg_trigger
      UNION ALL SELECT typdefaultbin::text FROM pg_type WHERE oid >= 16384
    ) AS stored (tree), regexp_matches(tree, ':funcid ([0-9]+) ', 'g') AS called
    WHERE (SELECT provolatile = 'v' AND prolang < 14 AND proname !~ ${STATELESS} FROM pg_proc WHERE oid = called[1]::oid))
  OR EXISTS (
    SELECT FROM pg_depend JOIN pg_proc p ON p.oid = refobjid
    WHERE refclassid = 'pg_proc'::regclass AND refobjid >= 16384 AND CASE
      WHEN NOT pronamespace ${NOT_OURS} THEN classid = 'pg_trigger'::regclass
      WHEN prolang < 14 THEN provolatile = 'v' AND classid = ANY ('{pg_trigger,pg_operator,pg_cast}'::regclass[])
      ELSE prolang NOT IN (SELECT oid FROM pg_language WHERE lanname IN ('sql', 'plpgsql')) END)
  OR EXISTS (SELECT FROM pg_depend WHERE refclassid = 1259 AND refobjid = 'pg_settings'::regclass AND objid >= 16384)
  OR EXISTS (SELECT FROM pg_rewrite WHERE oid >= 16384 AND ev_type <> '1')
  OR EXISTS (SELECT FROM pg_constraint WHERE oid >= 16384 AND 'd' IN (confupdtype, confdeltype))
  OR EXISTS (SELECT FROM pg_sequence WHERE seqcache > 1)
  OR EXISTS (SELECT FROM pg_foreign_table)`;

/**
 * Gives each stored routine with its body, and whether `read` or `write` statements may reach it without naming it.
 * A routine of one row counts as reached, since it can be written as a column.
 * Views, policies, defaults and checks that call a stateful built-in function come as routines without a name.
 * The other rows are facts about the database, each under its own word.
 */
export const SURVEY_SQL = `
  SET LOCAL search_path = pg_catalog, pg_temp; SET LOCAL statement_timeout = 0; SET LOCAL jit = off;
  SELECT reach, ${hex('name')}, ${hex('body')} FROM (
    SELECT CASE WHEN (SELECT typtype FROM pg_type WHERE oid = proargtypes[0] AND pronargs = 1) = 'c' THEN 'read' ELSE (
      SELECT min(CASE WHEN classid = ANY ('{pg_trigger,pg_event_trigger,pg_attrdef}'::regclass[])
        OR classid = 'pg_constraint'::regclass AND (SELECT contypid = 0 FROM pg_constraint WHERE oid = objid)
        THEN 'write' ELSE 'read' END)
      FROM pg_depend WHERE refclassid = 'pg_proc'::regclass AND refobjid = p.oid
        AND (classid <> refclassid OR (SELECT prosqlbody IS NULL FROM pg_proc WHERE oid = objid))
    ) END, proname::text, concat_ws(';', pg_get_expr(proargdefaults, 0), 'SET LOCAL ' || array_to_string(proconfig, '; SET LOCAL '),
      CASE WHEN prosqlbody IS NULL THEN prosrc ELSE pg_get_function_sqlbody(oid) END)
    FROM pg_proc p WHERE oid >= 16384 AND prolang > 13 AND pronamespace ${NOT_OURS}
    UNION ALL SELECT 'read', '', pg_get_ruledef(oid) FROM pg_rewrite
    WHERE CASE WHEN oid >= 16384 THEN ev_action::text ~ ${STATEFUL_BUILTINS} END
    UNION ALL SELECT 'read', '', concat(pg_get_expr(polqual, polrelid), pg_get_expr(polwithcheck, polrelid))
    FROM pg_policy WHERE concat(polqual, polwithcheck) ~ ${STATEFUL_BUILTINS}
    UNION ALL SELECT 'write', '', pg_get_expr(adbin, adrelid) FROM pg_attrdef
    WHERE replace(adbin::text, ':funcid 1574 ', '') ~ ${STATEFUL_BUILTINS}
    UNION ALL SELECT CASE contypid WHEN 0 THEN 'write' ELSE 'read' END, '', pg_get_constraintdef(oid)
    FROM pg_constraint WHERE conbin::text ~ ${STATEFUL_BUILTINS}
    UNION ALL SELECT 'types', '', '' WHERE EXISTS (
      SELECT FROM pg_type t WHERE oid >= 16384 AND typnamespace ${NOT_OURS}
        AND typcategory <> 'A' AND NOT EXISTS (SELECT FROM pg_class WHERE oid = t.typrelid AND relkind <> 'c'))
    UNION ALL SELECT 'table', relname, '' FROM pg_class
    WHERE oid >= 16384 AND relkind IN ('r', 'p', 'v') AND relpersistence <> 't'
      AND NOT EXISTS (SELECT FROM pg_proc WHERE proname = relname)
    UNION ALL SELECT 'sequences', '', ''
    WHERE EXISTS (SELECT FROM pg_class WHERE oid >= 16384 AND relkind = 'S' AND relnamespace ${NOT_OURS})
    UNION ALL SELECT 'compiled', '', ''
    WHERE EXISTS (SELECT FROM pg_proc WHERE oid >= 16384 AND prolang > 13 AND prosqlbody IS NULL AND pronamespace ${NOT_OURS})
    UNION ALL SELECT 'obscure', '', '' WHERE ${OBSCURE_SQL}
    UNION ALL SELECT 'fingerprint', '', (${FINGERPRINT_SQL})
  ) AS found (reach, name, body)`;

export type Traces = 'nothing' | 'sequences' | 'anything';

/** What the stored code of one database can do to a session. */
export class Survey {
  /** By name, and only for the routines that have some. */
  readonly routines = new Map<string, Effects>();
  /** What any statement, or any that writes, may set off through a view, a policy, a trigger or a default. */
  readonly onAnything = new Effects();
  readonly onWrite = new Effects();
  /** The routines that are refused over quota. */
  readonly adding: Set<string>;
  readonly hasCustomTypes: boolean;
  /** A statement that only reads and calls nothing leaves no trace. */
  readonly readsAreInert: boolean;
  /** It has routines of which a backend keeps its own reading. */
  readonly compiles: boolean;
  /** The names that are no function's, and so call nothing when a list of columns follows them. */
  readonly #tables: Set<string>;
  /** Nothing that a plain statement sets off leaves more than `currval`. */
  readonly #transparent: boolean;
  /** Finds the name of a routine that may leave more. `value.name` calls it without a parenthesis. */
  readonly #suspects: RegExp | undefined;
  /** Which statements may draw from a sequence. */
  readonly #drawing: 'none' | 'inserts' | 'writes';

  constructor(rows: Row[]) {
    const has = (fact: string): boolean => rows.some(([reach]) => reach === fact);
    this.hasCustomTypes = has('types');
    this.compiles = has('compiled');
    this.#tables = new Set(rows.flatMap(([reach, name]) => (reach === 'table' ? fromHex(name) : [])));
    const routines = rows
      .filter(([reach]) => !reach || reach === 'read' || reach === 'write')
      .map(([reach, name, body]) => {
        const code = fromHex(body);
        return { reach, code, name: foldName(fromHex(name)), effects: effectsOfCode(code), calls: callsOfCode(code) };
      });
    this.adding = addingRoutines(routines);
    for (let grew = true; grew; ) {
      grew = false;
      for (const { name, effects, calls } of routines) {
        if (this.routines.size > 0) this.addCalls(effects, calls);
        if (name === '' || (effects.none && effects.customSettings.size === 0)) continue;
        if (!this.routines.has(name)) this.routines.set(name, new Effects());
        if (this.routines.get(name)?.add(effects)) grew = true;
      }
    }
    for (const { reach, name, effects } of routines) {
      if (reach === 'read' || isHarmlessCall(name)) this.onAnything.add(effects);
      else if (reach === 'write') this.onWrite.add(effects);
    }
    // Nobody hands SQL to a trigger or a view.
    this.onAnything.dynamic = this.onWrite.dynamic = false;
    this.readsAreInert = this.onAnything.none;

    const callsNothing = (name: string): boolean => HARMLESS_IN_CODE.has(name) || this.#callsNothing(name);
    const suspects = routines.filter(
      ({ effects, calls }) => !effects.none || effects.customSettings.size > 0 || ![...calls].every(callsNothing),
    );
    const names = suspects.map(({ name }) => name.replace(/\W/g, '[^]')).filter(Boolean);
    this.#suspects = names.length > 0 ? new RegExp(`(?<!\\w)(${names.join('|')})(?!\\w)`, 'i') : undefined;
    const reached = routines.filter(({ reach, name }) => reach || isHarmlessCall(name));
    this.#transparent =
      !has('obscure') && !reached.some((one) => suspects.includes(one) || this.#suspects?.test(one.code));
    this.#drawing = !has('sequences') ? 'none' : reached.length > 0 ? 'writes' : 'inserts';
  }

  /** The most that `sql` can leave in a session here. */
  tracesOf(sql: Sql): Traces {
    if (!this.#transparent || !sql.plain || this.#suspects?.test(sql.text)) return 'anything';
    for (const name of sql.facts.calls) if (!this.#callsNothing(name)) return 'anything';
    if (this.#drawing === 'none' || !sql.writes) return 'nothing';
    return this.#drawing === 'writes' || MAY_DRAW.test(sql.text) ? 'sequences' : 'nothing';
  }

  #callsNothing(name: string): boolean {
    return isHarmlessCall(name) || this.#tables.has(name);
  }

  addCalls(effects: Effects, names: Iterable<string>): void {
    for (const name of names) {
      const called = this.routines.get(name);
      if (called) effects.add(called);
    }
  }
}

export function fromHex(value: string | null | undefined): string {
  return Buffer.from(value ?? '', 'hex').toString('latin1');
}
