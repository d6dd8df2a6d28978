/** The session variables that change what a statement does. A step is replayed with the values that it ran with. */
export const STEP_SETTINGS: readonly string[] = [
  'sql_mode',
  'foreign_key_checks',
  'time_zone',
  'collation_connection',
  'explicit_defaults_for_timestamp',
  'default_storage_engine',
  'group_concat_max_len',
  'div_precision_increment',
  'default_week_format',
  'lc_time_names',
  'block_encryption_mode',
  'cte_max_recursion_depth',
];
