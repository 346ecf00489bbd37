from tests.helpers.mock_framebuffer import make_fb  # noqa: F401
