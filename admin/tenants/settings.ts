import { sql } from 'kysely';
import { z } from 'zod';
import { withDefaults } from '../../shared/catalog/route-settings.js';
import { audit, withPrevious } from '../audit/record.js';
import { onlySettings, requireMeaning, settingsFields } from '../blueprints/settings.js';
import { route } from '../http/route.js';
import { allowTempObjects } from '../servers/databases.js';
import { databaseOfRoute } from '../servers/store.js';
import { describeTenant, tenantDetail } from './describe.js';
import { applyQuotas } from './quota.js';
import { databasesOfTenant, requireTenant } from './store.js';
import { lockTenant } from './transitions.js';

type Fields = typeof settingsFields.shape;
const changes = Object.fromEntries(
  Object.entries(settingsFields.shape).map(([name, field]) => [name, field.nullish()]),
) as { [Name in keyof Fields]: z.ZodOptional<z.ZodNullable<Fields[Name]>> };

export const changeTenant = route({
  method: 'patch',
  path: '/tenants/{id}',
  summary: "Give a tenant settings of its own, in place of its blueprints'",
  // Not for a key that is scoped to the tenant, which could lift its own limits.
  reach: 'project',
  body: z.object({ settings: onlySettings(changes).describe('null gives a setting back to the blueprint') }),
  reply: tenantDetail,
  async handle(request) {
    const { services, body } = request;
    const { id, name } = await requireTenant(request, request.params.id);
    const given = Object.entries(body.settings).filter(([, value]) => value !== null);
    const tenant = await services.catalog.transaction().execute(async (transaction) => {
      const before = await lockTenant(transaction, id);
      requireMeaning(
        given.map(([setting]) => setting),
        await databasesOfTenant(transaction, id),
      );
      const changed = await transaction
        .updateTable('tenants')
        .set({ own_settings: sql`jsonb_strip_nulls(own_settings || ${body.settings}::jsonb)` })
        .where('id', '=', id)
        .returningAll()
        .executeTakeFirstOrThrow();
      // First, so that the version read below is not one that a deployment is just replacing.
      await transaction.selectFrom('routes').select('id').where('owner_id', '=', id).forNoKeyUpdate().execute();
      await sql`UPDATE routes SET settings = version.settings
        FROM tenant_databases used JOIN blueprint_versions version
          ON (version.workspace_id, version.number) = (used.workspace_id, used.version)
        WHERE routes.id = route_id AND tenant_id = ${id}`.execute(transaction);
      await applyQuotas(transaction, id);
      const details = { tenant_id: name, ...withPrevious(body.settings, before.own_settings) };
      await audit(transaction, request, 'tenant.settings.updated', details);
      return changed;
    });
    if ('allow_temp_objects' in body.settings) {
      for (const { route_id, database_id, settings } of await databasesOfTenant(services.catalog, id)) {
        if (!database_id) continue;
        const database = await databaseOfRoute(services.catalog, route_id);
        await allowTempObjects(services, database, withDefaults(settings).allow_temp_objects);
      }
    }
    return describeTenant(services, tenant, undefined);
  },
});
