import { z } from 'zod';
import type { SchemaObject, SessionSettings } from '../../../../../shared/catalog/tables/blueprints.js';
import { type ClientMark, markJson } from '../../../../../shared/engines/postgres/sql/client-mark.js';
import type { CopiedRows } from './copy.js';

/** A row of the log in `install.sql`. */
export interface CaptureEvent {
  id: number;
  at: string;
  kind: 'ddl_command_end' | 'sql_drop' | 'table_rewrite' | 'write' | 'data_step' | 'anchor' | 'confirmed';
  message: string | null;
  context: string;
  settings: SessionSettings;
  /** Events of format 1 have neither, nor gaps between their ids. */
  transaction?: string | null;
  mark?: string | null;
  details: {
    objects?: SchemaObject[] | null;
    /** Their identities. */
    temporaryObjects?: string[] | null;
    unchanged?: boolean;
    operation?: string;
    table?: string;
    /** The table again, if it is temporary. */
    temporary?: string[] | null;
    copied?: CopiedRows;
    body?: string;
    /** False for a value that is not known. */
    parameters?: (string | null | false)[];
  };
}

const markSchema = z.object({
  client: z.uuid(),
  at: z.int32(),
  reads: z.array(z.tuple([z.string(), z.int32()])),
  confirmed: z.boolean(),
});

/** A client can prepare anything under the mark's name, so it may be nonsense. */
export function markOf({ mark }: CaptureEvent): ClientMark | undefined {
  try {
    return mark ? markSchema.parse(JSON.parse(markJson(mark))) : undefined;
  } catch {
    return undefined;
  }
}
