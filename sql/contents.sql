-- What `spacefluid sql` prints when it is given no query.
SELECT if(
    schema_name = 'main', '',
    if(regexp_full_match(schema_name, '[A-Za-z_]\w*'), schema_name, '"' || schema_name || '"') || '.'
) || name AS name, kind, description
FROM (
    SELECT schema_name, view_name AS name, comment AS description, internal,
        if(view_name <> 'daily' AND view_name IN (
            SELECT view_name FROM duckdb_views() own WHERE own.schema_name IN ('stored', 'stored:' || shown.schema_name)
        ), 'table', 'view') AS kind
    FROM duckdb_views() shown
    UNION ALL
    SELECT schema_name, function_name || '(' || array_to_string(parameters, ', ') || ')', comment, internal,
        replace(function_type, '_', ' ')
    FROM duckdb_functions()
    WHERE function_type LIKE '%macro'
) listed
WHERE NOT internal AND split_part(schema_name, ':', 1) <> 'stored'
ORDER BY schema_name, list_position(['table', 'view', 'table macro', 'macro'], kind), listed.name;
