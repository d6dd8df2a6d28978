import { z } from 'zod';

export const tableFields = z.object({
  /** With its schema, unless that is `public`. */
  name: z.string(),
  schema: z.string(),
  type: z.string().optional().describe('On MongoDB: collection, timeseries or view'),
  definition: z.string().optional().describe('On MongoDB, the command that creates it, with its options and validator'),
  columns: z.array(
    z.object({
      name: z.string(),
      type: z.string(),
      nullable: z.boolean(),
      default: z.string().nullable(),
      primary_key: z.boolean(),
      auto_increment: z.boolean(),
      generated: z.string().nullable(),
      check: z.string().nullable().describe('The checks on this column alone'),
      references: z
        .object({
          schema: z.string(),
          table: z.string(),
          column: z.string(),
          on_delete: z.string(),
          on_update: z.string(),
        })
        .nullable()
        .describe('A foreign key of this column alone'),
    }),
  ),
  indexes: z.array(
    z.object({ name: z.string(), columns: z.array(z.string()), unique: z.boolean(), definition: z.string() }),
  ),
});

export type Table = z.infer<typeof tableFields>;
