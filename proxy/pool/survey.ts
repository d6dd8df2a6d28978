import type { Row } from './backend.js';
import { callsOfCode, Effects, effectsOfCode } from './effects.js';
import { foldName } from './settings.js';
import { isHarmlessCall } from './sql.js';

/** set_config, nextval, setval, setseed and the session-level advisory locks, as they stand in stored expressions. */
const STATEFUL_BUILTINS = `':funcid (2078|1574|1576|1765|1599|288[0-9]|289[0-2]) '`;
const hex = (text: string): string => `encode(convert_to(${text}, 'UTF8'), 'hex')`;

/**
 * Gives each stored routine with its body, and whether `read` or `write` statements may reach it without naming it.
 * A routine of one row counts as reached, since it can be written as a column.
 * Views, policies, defaults and checks that call a stateful built-in function come as routines without a name.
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
    ) END, proname::text, concat_ws(';', pg_get_expr(proargdefaults, 0),
      CASE WHEN prosqlbody IS NULL THEN prosrc ELSE pg_get_function_sqlbody(oid) END)
    FROM pg_proc p WHERE oid >= 16384 AND prolang > 13 AND pronamespace IS DISTINCT FROM to_regnamespace('_tenantry')
    UNION ALL SELECT 'read', '', pg_get_ruledef(oid) FROM pg_rewrite
    WHERE CASE WHEN oid >= 16384 THEN ev_action::text ~ ${STATEFUL_BUILTINS} END
    UNION ALL SELECT 'read', '', concat(pg_get_expr(polqual, polrelid), pg_get_expr(polwithcheck, polrelid))
    FROM pg_policy WHERE concat(polqual, polwithcheck) ~ ${STATEFUL_BUILTINS}
    UNION ALL SELECT 'write', '', pg_get_expr(adbin, adrelid) FROM pg_attrdef
    WHERE replace(adbin::text, ':funcid 1574 ', '') ~ ${STATEFUL_BUILTINS}
    UNION ALL SELECT CASE contypid WHEN 0 THEN 'write' ELSE 'read' END, '', pg_get_constraintdef(oid)
    FROM pg_constraint WHERE conbin::text ~ ${STATEFUL_BUILTINS}
    UNION ALL SELECT 'types', '', '' WHERE EXISTS (
      SELECT FROM pg_type t WHERE oid >= 16384 AND typnamespace IS DISTINCT FROM to_regnamespace('_tenantry')
        AND typcategory <> 'A' AND NOT EXISTS (SELECT FROM pg_class WHERE oid = t.typrelid AND relkind <> 'c'))
  ) AS found (reach, name, body)`;

/** What the stored code of one database can do to a session. */
export class Survey {
  /** By name, and only for the routines that have some. */
  readonly routines = new Map<string, Effects>();
  /** What any statement, or any that writes, may set off through a view, a policy, a trigger or a default. */
  readonly onAnything = new Effects();
  readonly onWrite = new Effects();
  readonly hasCustomTypes: boolean;
  /** A statement that only reads and calls nothing leaves no trace. */
  readonly readsAreInert: boolean;

  constructor(rows: Row[]) {
    this.hasCustomTypes = rows.some(([reach]) => reach === 'types');
    const routines = rows.map(([reach, name, body]) => {
      const code = fromHex(body);
      return { reach, name: foldName(fromHex(name)), effects: effectsOfCode(code), calls: callsOfCode(code) };
    });
    for (let grew = true; grew; ) {
      grew = false;
      for (const { name, effects, calls } of routines) {
        if (this.routines.size > 0) this.addCalls(effects, calls);
        if (name === '' || effects.none) continue;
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
