<?php
// The router of "php -S", and with the argument "install" the installer. It
// stands in for wp-config.php, so that WordPress's own folder is never written.
define('ABSPATH', getenv('WORDPRESS') . '/');
define('WP_CONTENT_DIR', getenv('SITE') . '/content');
define('WP_HOME', getenv('SITE_URL'));
define('WP_SITEURL', WP_HOME);
define('DB_HOST', getenv('DB_HOST'));
define('DB_NAME', 'wordpress');
define('DB_USER', 'root');
define('DB_PASSWORD', '');
define('DB_CHARSET', 'utf8mb4');
define('DB_COLLATE', '');
define('WP_ENVIRONMENT_TYPE', 'local'); // allows application passwords without TLS
define('WP_HTTP_BLOCK_EXTERNAL', true);
define('DISABLE_WP_CRON', true);
$table_prefix = 'wp_';

function wp_mail() { return true; }

// Not even to itself, which the installer would try.
$wp_filter = ['pre_http_request' => [10 => [['function' => fn() => new WP_Error('blocked'), 'accepted_args' => 0]]]];

if (PHP_SAPI === 'cli-server') {
	$_SERVER['SCRIPT_NAME'] = $_SERVER['PHP_SELF'] = '/index.php';
	unset($_SERVER['PATH_INFO']);
	require ABSPATH . 'wp-settings.php';
	wp();
	return;
}

define('WP_INSTALLING', true);
require ABSPATH . 'wp-settings.php';
require ABSPATH . 'wp-admin/includes/upgrade.php';

function wp_install_defaults() {}

$admin = wp_install('River', 'admin', 'admin@example.com', false, '', 'unused')['user_id'];
$author = wp_insert_user(['user_login' => 'author', 'user_pass' => 'unused', 'role' => 'author']);
update_option('timezone_string', getenv('ZONE'));
$wp_rewrite->set_permalink_structure('/%post_id%/');
$wp_rewrite->flush_rules(false);
wp_set_current_user($admin);

$tags = array_map(fn($name) => wp_insert_term($name, 'post_tag')['term_id'], ['a', 'b', 'c']);
$wpdb->query('START TRANSACTION');
for ($n = 1; $n <= 120; $n++) {
	wp_insert_post([
		'post_title' => "Post $n", 'post_content' => "About $n", 'tags_input' => [$tags[$n % 3]],
		'post_status' => $n % 20 ? 'publish' : ($n % 40 ? 'draft' : 'private'),
		'post_date' => gmdate('Y-m-d H:i:s', gmmktime(12, 0, 0, 1, 3 * $n, 2021)),
	]);
}
$wpdb->query('COMMIT');

$password = fn($user) => WP_Application_Passwords::create_new_application_password($user, ['name' => 'test'])[0];
echo json_encode(['admin' => $password($admin), 'author' => $password($author)]);
