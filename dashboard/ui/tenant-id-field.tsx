import type { VNode } from 'preact';
import { Field } from './fields.js';

export function TenantIdField(): VNode {
  const hint = 'Up to 30 lower-case letters, digits, - and _. A letter first.';
  return <Field label="Tenant id" name="tenant_id" placeholder="acme" hint={hint} required />;
}
